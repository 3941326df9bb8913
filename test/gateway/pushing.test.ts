import { expect, test } from "bun:test";
import {
  chmodSync,
  existsSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { smallDisk } from "../harness/disk.ts";
import { ndjson, randomBytes, sha256 } from "../harness/http.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import { eventually, freePort, mustExec, mustRestpipe, restpipe, tempDir, tool } from "../harness/process.ts";
import { dialRaw, exchange } from "../harness/raw-http.ts";
import { shared } from "../harness/shared.ts";
import { configFile } from "../harness/sites.ts";

const put = (body, headers = {}) => ({ method: "PUT", body, headers });
const writing = (dir, more = {}) => configFile({ files: { conf: { dir, writable: true, ...more } } }).flags;
const HANDLER = `export const post_keep = (_, [type, data]) => ({ type, kind: typeof data, hex: data instanceof Uint8Array ? Bun.hash(data).toString() : null });
export const get_size = (ctx, bytes) => new Uint8Array(Number(bytes));`;

const world = shared(async () => {
  const [dirs, site] = [{ web1: tempDir(), web2: tempDir(), server: tempDir() }, freePort()];
  const allow = [
    { from: "web1", to: "server", handlers: ["put_conf"] },
    { from: "web1", to: "web*", handlers: ["get_conf"] },
  ];
  const server = await startServer([
    ...writing(dirs.server),
    "--max-body",
    "1MiB",
    "--expose",
    `${site}=/client/web1/conf`,
    ...allow.flatMap((rule) => ["--allow", JSON.stringify(rule)]),
  ]);
  const handler = ["--handler", join(tempDir({ "handler.ts": HANDLER }), "handler.ts")];
  const [web1] = await Promise.all(
    ["web1", "web2"].map((name) =>
      startClient(server, name, [...writing(dirs[name], { list: name === "web2" }), ...handler]),
    ),
  );
  await (await startClient(server, "web3")).kill();
  return { server, web1, dirs, site, call: (...words) => restpipe(["call", "--dir", server.dir, ...words]) };
});
const at = (path, init) => world.server.call(`/client/web1/conf/${path}`, init);
const onDisk = (path) => join(world.dirs.web1, path);

test("a file of any size arrives whole, keeps the mode of the one it replaces, and can be deleted", async () => {
  const bytes = randomBytes(30_000_000);
  chmodSync(world.dirs.web1, 0o750);
  const made = await at("new/deep/caf%E9.bin", put(bytes));
  const path = Buffer.from(onDisk("new/deep/caf\xe9.bin"), "latin1");
  expect([made.status, sha256(readFileSync(path)), statSync(path).mode & 0o777]).toEqual([201, sha256(bytes), 0o640]);
  expect((await at("new/deep/caf%E9.bin", { method: "HEAD" })).headers.get("etag")).toBe(made.headers.get("etag"));
  chmodSync(path, 0o4711);
  expect([
    (await at("new/deep/caf%E9.bin", put(""))).status,
    statSync(path).size,
    statSync(path).mode & 0o7777,
  ]).toEqual([204, 0, 0o711]);
  const removals = [];
  for (const each of ["new", "new/deep/caf%E9.bin", "new/deep/caf%E9.bin", "new/deep", "new", ""])
    removals.push((await at(each, { method: "DELETE" })).status);
  expect(removals).toEqual([409, 204, 404, 204, 204, 409]);
});

test("of writers with one condition, exactly one wins", async () => {
  const race = async (headers) => {
    const replies = await Promise.all(
      Array.from({ length: 12 }, (_, n) => at("raced", put(String(n).repeat(100_000), headers))),
    );
    const winners = replies.flatMap((reply, n) => (reply.status === 412 ? [] : [[reply, n]]));
    expect(winners.map(([, n]) => String(n).repeat(100_000))).toEqual([readFileSync(onDisk("raced"), "utf8")]);
    return winners[0][0].headers.get("etag");
  };
  const first = await race({ "if-none-match": "*" });
  const second = await race({ "if-match": first });
  const tries = [
    await at("none", put("a", { "if-match": "*" })),
    ...(await Promise.all([first].map((tag) => at("raced", { method: "DELETE", headers: { "if-match": tag } })))),
    await at("raced", { method: "DELETE", headers: { "if-match": second } }),
  ];
  expect(tries.map(({ status }) => status)).toEqual([412, 412, 204]);
  expect([
    (await at("a", put("a", { "content-range": "bytes 1-1/2" }))).status,
    (await at("a", put("a", { "content-encoding": "gzip" }))).status,
    existsSync(onDisk("a")),
  ]).toEqual([400, 415, false]);
});

test("an upload that is cut, a node that is killed and a full disk each leave the old file and nothing else", async () => {
  const { dir } = await smallDisk("4m");
  mkdirSync(dir);
  writeFileSync(join(dir, "file"), "old");
  const { server } = world;
  const client = await startClient(server, "db1", writing(dir));
  const staged = () =>
    readdirSync(`/proc/${client.process.pid}/fd`).some((fd) =>
      readlinkSync(`/proc/${client.process.pid}/fd/${fd}`).startsWith(`${dir}/`),
    );
  const intact = () => expect([readdirSync(dir), readFileSync(join(dir, "file"), "utf8")]).toEqual([["file"], "old"]);
  expect((await server.call("/client/db1/conf/file", put(randomBytes(6_000_000)))).status).toBe(507);
  for (const [framing, end] of [
    ["Content-Length: 2000000\r\n\r\n", "cut"],
    ["Transfer-Encoding: chunked\r\n\r\n30d40\r\n", "cut"],
    ["Content-Length: 2000000\r\n\r\n", "kill"],
  ]) {
    const socket = dialRaw(server.http).on("error", () => {});
    socket.write(`PUT /client/db1/conf/file HTTP/1.1\r\nHost: localhost\r\n${framing}${"x".repeat(200_000)}\r\n`);
    await eventually(staged);
    if (end === "kill") await client.kill();
    socket.destroy();
    if (end === "cut") await eventually(() => !staged());
    intact();
  }
});

test("no path or link leads outside, or to the node's state or code", async () => {
  const { server } = world;
  const outside = tempDir({ secret: "old", "lib.ts": "export default 1;" });
  const root = tempDir({
    "app/handler.ts": 'import n from "../shared/lib.ts"; export const get_n = () => n;',
    "shared/lib.ts": "export default 1;",
    "real.conf": "old",
    keys: "# none",
  });
  const links = {
    out: outside,
    file: join(outside, "secret"),
    dangling: join(outside, "new"),
    inside: "real.conf",
    code: "app/handler.ts",
    hidden: ".env",
  };
  for (const [name, target] of Object.entries(links)) symlinkSync(target, join(root, name));
  writeFileSync(join(root, "config.json"), JSON.stringify({ files: { conf: { dir: root, writable: true } } }));
  await server.ca("issue", "db2", "--out", join(root, "state"));
  await server.ca("issue", "db3", "--out", join(root, "other"));
  await startClient(
    server,
    "db2",
    [
      "--config",
      join(root, "config.json"),
      "--handler",
      join(root, "app/handler.ts"),
      "--isolate",
      "--trust",
      `@${root}/keys`,
    ],
    { dir: join(root, "state") },
  );
  const paths = [
    "out/secret",
    "out/new/deep",
    "file",
    "dangling",
    "code",
    "hidden",
    ".env",
    "a/.git/config",
    "%2e%2e/x",
    "a%2f..%2f..%2fx",
    "app/handler.ts",
    "app/more.js",
    "app/package.json",
    "app/node_modules/a/data",
    "shared/lib.ts",
    "config.json",
    "keys",
    "state/ca.crt.pem",
    "state/upgrade/state.json",
    "state",
    "other/ca.crt.pem",
  ];
  for (const path of paths)
    for (const method of path === "dangling" || path === "hidden" ? ["PUT"] : ["PUT", "DELETE"]) {
      const { status } = await exchange(server.http, [
        `${method} /client/db2/conf/${path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: 3\r\n\r\nnew`,
      ]);
      expect(`${method} ${path} ${status}`).toMatch(path.startsWith("%2e") ? / 40[345]$/ : / 403$/);
    }
  expect([readdirSync(outside).sort(), readFileSync(join(outside, "secret"), "utf8")]).toEqual([
    ["lib.ts", "secret"],
    "old",
  ]);
  for (const path of ["inside", "app/prices.csv"])
    expect((await server.call(`/client/db2/conf/${path}`, put("new"))).code).toBe(0);
  expect([readFileSync(join(root, "real.conf"), "utf8"), lstatSync(join(root, "inside")).isSymbolicLink()]).toEqual([
    "new",
    true,
  ]);
  await server.call("/client/db2/conf/inside", { method: "DELETE" });
  expect([existsSync(join(root, "inside")), existsSync(join(root, "real.conf"))]).toEqual([false, true]);
});

test("rules and tokens tell PUT from DELETE, a visitor can do neither, and the unit may write", async () => {
  const { web1, server, site, dirs } = world;
  expect([
    (await web1.call("/server/conf/up", put("a"))).status,
    (await web1.call("/server/conf/up", { method: "DELETE" })).status,
  ]).toEqual([201, 403]);
  const token = (
    await mustRestpipe(["token", "create", "reader", "--to", "web*", "--handlers", "get_conf", "--dir", server.dir])
  ).trim();
  expect((await at("b", put("a", { "x-restpipe-token": token }))).status).toBe(403);
  expect([(await fetch(`http://127.0.0.1:${site}/b`, put("a"))).status, existsSync(onDisk("b"))]).toEqual([405, false]);
  const unit = await mustRestpipe([
    "service",
    "install",
    "client",
    "--print",
    "--dir",
    web1.dir,
    ...writing(dirs.web1),
  ]);
  expect([unit.includes(`BindPaths=${dirs.web1}\n`), unit.includes(`BindReadOnlyPaths=${dirs.web1}\n`)]).toEqual([
    true,
    false,
  ]);
});

test("one command puts a file on a fleet byte for byte, now or as a job, or says why it is too large", async () => {
  const { call, server, dirs } = world;
  const files = {
    "a.conf": Buffer.from("caf\xe9\r\n", "latin1"),
    "a.json": '{"n": 12345678901234567890}',
    "late.txt": Buffer.from(`${"a".repeat(200_000)}\xe9`, "latin1"),
    large: randomBytes(2_000_000),
  };
  const dir = tempDir(files);
  for (const name of ["a.conf", "a.json", "late.txt"]) {
    expect((await call("-X", "PUT", "-d", `@${dir}/${name}`, `/client/web*/conf/${name}`)).stderr).toContain("2 ok");
    for (const host of ["web1", "web2"]) expect(readFileSync(join(dirs[host], name))).toEqual(Buffer.from(files[name]));
    const kept = async (flag) => JSON.parse((await call(flag, `@${dir}/${name}`, "/client/web1/keep")).stdout);
    const asBytes = { type: "application/octet-stream", hex: Bun.hash(Buffer.from(files[name])).toString() };
    expect(await kept("--data-binary")).toMatchObject(asBytes);
    expect(await kept("-d")).toMatchObject(name === "a.json" ? { type: "application/json" } : asBytes);
  }
  const { id } = JSON.parse(
    (await call("--defer", "-X", "PUT", "--data-binary", `@${dir}/a.conf`, "/client/web2/conf/later")).stdout,
  );
  await server.settled(id);
  expect(readFileSync(join(dirs.web2, "later"))).toEqual(files["a.conf"]);
  for (const more of [[], ["--defer"]])
    expect(await call(...more, "-X", "PUT", "-d", `@${dir}/large`, "/client/web*/conf/large")).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("to each client by name"),
    });
});

test("-o DIR/ saves a file for each client at any size, and counts those that failed or are absent", async () => {
  const { call, dirs, web1 } = world;
  const [logs, out] = [{ web1: randomBytes(5_000_000), web2: randomBytes(3_000_000) }, join(tempDir(), "logs")];
  for (const name in logs) writeFileSync(join(dirs[name], "app.log"), logs[name]);
  const pulled = await call("-o", `${out}/`, "/client/web*/conf/app.log");
  expect(pulled).toMatchObject({
    code: 0,
    stderr: expect.stringMatching(/2 saved, 0 failed, 0 skipped, 1 absent, of 3.*absent: web3/s),
  });
  const saved = (dir) =>
    Object.fromEntries(readdirSync(dir).map((name) => [name, sha256(readFileSync(join(dir, name)))]));
  const wanted = { web1: sha256(logs.web1), web2: sha256(logs.web2) };
  expect(saved(out)).toEqual(wanted);
  const missing = await call("-o", out, "--batch", "1", "--max-failures", "0", "/client/web1|web2/conf/none");
  expect([missing.code, ndjson(missing.stdout), saved(out)]).toMatchObject([
    1,
    [{ client: "web1", status: 404 }],
    wanted,
  ]);
  const near = `${dirname(out)}/near/`;
  await mustRestpipe(["call", "--dir", web1.dir, "-o", near, "/client/web1|web2/conf/app.log"]);
  expect(saved(near)).toEqual(wanted);
  expect((await call("-X", "DELETE", "/client/web1/conf/app.log#old")).stderr).toContain("%23");
  expect((await call("-o", near, "--defer", "/client/web*/conf/app.log")).code).toBe(2);
});

test("with list = false every caller gets index.html or 404, and /.well-known/ is served", async () => {
  for (const [path, text] of [
    ["index.html", "home"],
    ["bare/backup.sql", "x"],
    ["docs/index.html", "docs"],
    [".well-known/security.txt", "hello"],
  ])
    expect((await at(path, put(text))).status).toBe(201);
  writeFileSync(onDisk(".well-known/.secret"), "x");
  const get = async (path, accept = "*/*") => {
    const response = await fetch(`http://127.0.0.1:${world.site}${path}`, { headers: { accept } });
    return response.ok ? response.text() : response.status;
  };
  const seen = [
    get("/"),
    get("/?limit=5", "application/json"),
    get("/docs"),
    get("/bare"),
    get("/bare/", "text/html"),
    get("/.well-known/security.txt"),
    get("/.well-known/"),
    get("/.well-known/.secret"),
  ];
  expect(await Promise.all(seen)).toEqual(["home", "home", "docs", 404, 404, "hello", 404, 404]);
  expect((await world.server.call("/client/web2/conf/.well-known/a", put("a"))).status).toBe(403);
});

test("a replaced file keeps its ACL and its attributes, and takes none from its directory", async () => {
  const dir = join(world.dirs.web1, "guarded");
  const shell = (script) => mustExec(["bash", "-ec", script], { cwd: dir });
  mkdirSync(dir);
  for (const name of ["setfacl", "setfattr"]) tool(name, name === "setfacl" ? "acl" : "attr");
  await shell(`touch listed plain; chmod 600 listed; chmod 660 plain; setfacl -m u:4242:rw listed; setfacl -d -m u:4343:rw .
    setfattr -n user.origin -v ops listed plain; setfattr -n user.empty plain`);
  const access = () => shell("getfacl -n listed plain; getfattr -d listed plain");
  const before = await access();
  for (const name of ["listed", "plain"])
    expect((await world.server.call(`/client/web1/conf/guarded/${name}`, put("new"))).status).toBe(204);
  expect([await access(), before]).toEqual([before, expect.stringContaining("user:4242:rw-\ngroup::---")]);
});
