import { expect, test } from "bun:test";
import { chmodSync, existsSync, readFileSync, symlinkSync, truncateSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { project, startTrusting, versioned } from "../harness/deploy.ts";
import { later, post, startClient } from "../harness/nodes.ts";
import { eventually, freePort, mustExec, mustRestpipe, restpipe, tempDir, tool } from "../harness/process.ts";

const SHOP = {
  "handler.ts": `import { join } from "node:path";
import { ClientEventHandler } from "restpipe";
import { z } from "zod";
import { fail } from "@lib/fail";
import motd from "./motd.txt";
class Boom extends Error {}
export default class extends ClientEventHandler {
  static options = { post_order: { body: z.object({ sku: z.string(), count: z.number().default(1) }) } };
  get_echo(ctx, post, path) { return { path, motd }; }
  get_boom() { throw new Boom("here"); }
  get_deep() { fail(); }
  get_data(ctx, post, name) { return Bun.file(join(import.meta.dir, "data", name)).text(); }
  async get_plugin(ctx, post, name) { return (await import("./plugins/" + name + ".ts")).default; }
  post_order(ctx, [, order]) { return order; }
  async get_back(ctx) { return (await ctx.call("cat//a/b")).json(); }
}`,
  "lib/fail.ts": `import path from "node:path";\nclass Boom extends Error {}\n\nexport function fail() {\n  throw new Boom(path.sep);\n}`,
  "plugins/one.ts": `import * as v from "valibot"; export default v.parse(v.number(), 1);`,
  "data/prices.csv": "a,1\n",
  "motd.txt": "welcome",
  "tsconfig.json": `{ "compilerOptions": { "paths": { "@lib/*": ["./lib/*"] } } }`,
  "package.json": `{ "dependencies": { "zod": "*", "valibot": "*" }, "devDependencies": { "fast-check": "*", "typescript": "*" } }`,
};

const listed = ({ stdout }) =>
  stdout
    .split(/^FILE +BYTES\n/m)[1]
    .trim()
    .split("\n")
    .map((line) => line.split(/ +/)[0]);

test("what ran under --handler answers the same when it is deployed, from a host that has none of its files", async () => {
  const { server, ops } = await startTrusting();
  const file = project(SHOP, true);
  await startClient(server, "local", ["--handler", file]);
  await ops.deploy("shop", file, "--to", "web1");
  const calls = [
    ["echo?path=x"],
    ["boom"],
    ["deep"],
    ["data//prices.csv"],
    ["plugin//one"],
    ["order", post({ sku: "a" })],
    ["order", post({})],
    ["back"],
  ];
  const answers = (name) =>
    Promise.all(
      calls.map(async ([path, init]) => {
        const { status, text } = await server.call(`/client/${name}/${path}`, init);
        return [status, text.replaceAll(dirname(file), "").replace(/\/[\w/-]*revisions\/\w+/g, "")];
      }),
    );
  const deployed = await answers("web1");
  expect(deployed).toEqual(await answers("local"));
  expect(deployed.map(([status]) => status)).toEqual([200, 500, 500, 200, 200, 200, 400, 200]);
  expect(JSON.parse(deployed[2][1]).exception).toMatchObject({
    class: "Boom",
    traceback: expect.stringContaining("(/lib/fail.ts:5:"),
  });
});

test("a revision holds no dotfile, key, token, state or dev dependency unless it is named, and never the signing key", async () => {
  const { server, key, ops } = await startTrusting([]);
  const file = project(
    {
      ...SHOP,
      ".env": "SECRET=1",
      ".git/config": "",
      "data/.htpasswd": "",
      "ops.key": readFileSync(key.file),
      "join.txt": await server.invite("web9"),
      "private.json": "{}",
      "hub/ca.key.pem": "",
      "hub/notes.txt": "",
      "restpipe.toml": "",
      "handler.test.ts": `import "fast-check";`,
      "tools/check.ts": `import "fast-check"; import "typescript";`,
      "big/dump.sql": "",
    },
    true,
  );
  chmodSync(join(dirname(file), "private.json"), 0o600);
  symlinkSync(".env", join(dirname(file), "env"));
  const plan = (...flags) => ops.attempt("shop", file, "--to", "*", "--dry-run", "--exclude", "big", ...flags);
  const own = (paths) => paths.filter((path) => !path.startsWith("node_modules/"));
  const result = await plan();
  expect(own(listed(result))).toEqual([...Object.keys(SHOP), "tools/check.ts"].sort());
  expect(new Set(listed(result).flatMap((path) => /^node_modules\/([^/]+)/.exec(path)?.[1] ?? []))).toEqual(
    new Set(["valibot", "zod"]),
  );
  expect(listed(result).filter((path) => /(^|\/)\./.test(path))).toEqual([]);
  expect(result.stderr).toMatch(/Left out: env .*join.txt \(a key or a token\), ops.key .*private.json/);
  expect(own(listed(await plan("--include", "**"))).filter((path) => /(^|\/)\.|key|join|hub/.test(path))).toEqual([]);
  expect(listed(await plan("--include", ".env"))).toContain(".env");
  expect(await plan("--include", "ops.key")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("holds the signing key"),
  });
  expect(await plan("--include", "nothing/*")).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("matches no file"),
  });
  expect((await server.json("/_/deployments")).deployments).toEqual([]);

  const plain = project({ "handler.ts": versioned(1), "notes.txt": "", "assets/a.css": "" });
  expect(listed(await ops.attempt("shop", plain, "--to", "*", "--dry-run", "--include", "assets"))).toEqual([
    "assets/a.css",
    "handler.ts",
  ]);
});

test("a data file that was sent last time is not left out unnoticed", async () => {
  const { ops } = await startTrusting([]);
  const file = join(dirname(project({ "src/handler.ts": versioned(1), "views/menu.hbs": "" })), "src/handler.ts");
  await ops.deploy("shop", file, "--to", "*", "--include", "../views");
  expect(await ops.attempt("shop", file)).toMatchObject({
    code: 1,
    stdout: expect.stringContaining("are still here: ../views/menu.hbs"),
  });
  await ops.deploy("shop", file, "--exclude", "../views");
});

test("what cannot work is refused before anything is sent", async () => {
  const { server, key, ops } = await startTrusting([]);
  const large = project({ "handler.ts": versioned(1), "dump.bin": "" });
  truncateSync(join(dirname(large), "dump.bin"), 300 * 2 ** 20);
  for (const [words, code, message] of [
    [["shop", large, "--to", "*", "--include", "*.bin"], 1, /256 MiB at most.*dump\.bin/],
    [["shop", project("\n\nexport const x = ;"), "--to", "*"], 1, /handler\.ts:3:18: /],
    [["shop", project(`import x from "left-pad"; x();`), "--to", "*"], 1, /imports "left-pad", which cannot be found/],
    [["shop", "/nowhere/handler.ts", "--to", "*"], 1, /no such file/],
    [["shop", project(versioned(1))], 2, /Missing --to/],
    [["shop", project(versioned(1)), "--to", "role="], 2, /has no value/],
    [["shop", project(versioned(1)), "--to", "*", "--sign", key.publicKey], 2, /That is a public key/],
    [
      ["shop", project(versioned(1)), "--to", "*", "--sign", join(server.dir, "ca.key.pem")],
      1,
      /not an unencrypted Ed25519 key/,
    ],
    [["./handler.ts", "--to", "*"], 2, /The name comes first/],
    [["restpipe", project(versioned(1)), "--to", "*"], 2, /kept for restpipe itself/],
    [["shop", "--rollback"], 1, /no deployment named shop/],
    [["shop", "--resume"], 1, /no deployment named shop/],
  ])
    expect(await ops.command("deploy", ...words)).toMatchObject({ code, stderr: expect.stringMatching(message) });
  expect(existsSync(join(server.dir, "blocks"))).toBe(false);
});

test("packages keep the versions that they were installed with, through links and nested folders", async () => {
  const { server, ops } = await startTrusting();
  const inStore = (name, version, code, dependencies = {}) => ({
    [`node_modules/.store/${name}@${version}/node_modules/${name}/package.json`]: JSON.stringify({
      name,
      version,
      dependencies,
    }),
    [`node_modules/.store/${name}@${version}/node_modules/${name}/index.js`]: code,
  });
  const file = project({
    "handler.ts": `import a from "a"; import c from "c"; import { s } from "./shared/s"; export const get_all = () => [a, c, s];`,
    ...inStore("a", 1, `module.exports = "a with " + require("c")`, { c: "1" }),
    ...inStore("c", 1, `module.exports = "c1"`),
    ...inStore("c", 2, `module.exports = "c2"`),
  });
  const at = (path) => join(dirname(file), path);
  symlinkSync(".store/a@1/node_modules/a", at("node_modules/a"));
  symlinkSync(".store/c@2/node_modules/c", at("node_modules/c"));
  symlinkSync("../../c@1/node_modules/c", at("node_modules/.store/a@1/node_modules/c"));
  symlinkSync(tempDir({ "s.ts": `export const s = "shared";` }), at("shared"));
  await ops.deploy("shop", file, "--to", "web1");
  expect(await server.json("/client/web1/all")).toEqual(["a with c1", "c2", "shared"]);
});

test("a native addon runs where its platform fits, and elsewhere fails by name even if only a call would load it", async () => {
  const { server, ops } = await startTrusting();
  const file = project({
    "handler.ts": `export const get_answer = () => require("answer");`,
    "node_modules/answer/package.json": `{ "main": "answer.node" }`,
  });
  const source = join(
    tempDir({
      "answer.c":
        "int napi_create_int32(void*, int, void**); void* napi_register_module_v1(void* env, void* exports) { void* value; napi_create_int32(env, 42, &value); return value; }",
    }),
    "answer.c",
  );
  const addon = join(dirname(file), "node_modules/answer/answer.node");
  await mustExec([tool("gcc"), "-shared", "-fPIC", "-nostdlib", "-o", addon, source]);
  await ops.deploy("native", file, "--to", "web1");
  expect(await server.json("/client/web1/answer")).toBe(42);
  const bytes = readFileSync(addon);
  bytes.writeUInt16LE(40, 18);
  writeFileSync(addon, bytes);
  expect(await ops.attempt("native", file)).toMatchObject({
    code: 1,
    stdout: expect.stringContaining(
      `web1: failed: The native addon answer is built for linux-arm, and this host is linux-${process.arch}`,
    ),
  });
  expect(await server.json("/client/web1/answer")).toBe(42);
});

test("the data directory outlives revisions and the deployment, and hooks and state events are heard", async () => {
  const { server, clients, ops } = await startTrusting();
  const counter = (version) =>
    versioned(
      version,
      `import { Database } from "bun:sqlite"; import { ConnectionStateEvents } from "restpipe";
      const db = new Database("notes.db"); db.run("PRAGMA busy_timeout = 5000; CREATE TABLE IF NOT EXISTS notes (text)");
      const note = (text) => void db.run("INSERT INTO notes VALUES (?)", [text + ${version}]);
      export const check_hook = () => note("check"), start_hook = () => note("start"), stop_hook = () => note("stop");
      export class Events extends ConnectionStateEvents { connection_success() { note("success"); } }
      export const get_notes = () => db.query("SELECT text FROM notes").values().flat();
      export const get_dir = () => process.env.RESTPIPE_DATA_DIR;`,
    );
  const notes = (count) =>
    eventually(async () =>
      (await server.json("/client/web1/notes")).length === count ? server.json("/client/web1/notes") : undefined,
    );
  await ops.deploy("shop", counter(1), "--to", "web1");
  expect(await notes(2)).toEqual(["check1", "start1"]);
  await ops.deploy("shop", counter(2));
  expect((await notes(5)).slice(2).sort()).toEqual(["check2", "start2", "stop1"]);
  await server.kill();
  await server.start();
  expect((await notes(8)).slice(5)).toEqual(["stop2", "start2", "success2"]);
  const dir = await server.json("/client/web1/dir");
  expect(dir).toBe(join(clients[0].dir, "deployments/shop/data"));
  expect((await ops.command("undeploy", "shop")).stdout).toBe("Removed shop. 1 host(s) have dropped it.\n");
  expect((await server.call("/client/web1/notes")).status).toBe(404);
  await ops.deploy("shop", counter(3), "--to", "web1");
  expect(await server.json("/client/web1/notes")).toContain("check1");
});

test("a noun has one owner on each host, and the others' hosts go on", async () => {
  const { server, ops, add } = await startTrusting();
  const own = project(`export const get_version = () => "own";`);
  const web2 = await add("web2", ["--handler", own]);
  await add("web3", ["--files", `version=${tempDir()}`]);
  const result = await ops.attempt(
    "shop",
    versioned(1, `export const get_time = () => "ours";`),
    "--to",
    "*",
    "--max-failures",
    "5",
  );
  expect(result.code).toBe(1);
  expect(result.stdout).toContain(
    "web2: failed: The noun version is offered by both the host's own handler and the deployment shop",
  );
  expect(result.stdout).toContain(
    "web3: failed: The noun version is offered by both --files or --forward version and the deployment shop",
  );
  expect([await ops.version("web1"), await ops.version("web2"), await server.json("/client/web1/time")]).toEqual([
    1,
    "own",
    "ours",
  ]);
  expect((await ops.attempt("other", `export const post_version = () => 2;`, "--to", "web1")).stdout).toContain(
    "by both the deployment shop and the deployment other",
  );

  await ops.deploy("extra", `export const get_extra = () => "deployed";`, "--to", "web2");
  writeFileSync(own, `export const get_extra = () => "own";`);
  expect((await restpipe(["reload", "--dir", web2.dir])).stderr).toContain("The noun extra is offered by both");
  expect(await server.json("/client/web2/extra")).toBe("deployed");
  // At a start the host's own settings come first.
  await web2.kill();
  await web2.start();
  await ops.reaches("extra", { web2: "failed" });
  expect(await server.json("/client/web2/extra")).toBe("own");
});

test("deployed nouns are described, ruled, exposed and deferred like any other", async () => {
  const port = freePort();
  const rule = JSON.stringify({ from: "web2", to: "web1", handlers: ["get_*"] });
  const { server, clients, ops, add } = await startTrusting(["web1", "web2"], {
    serverFlags: ["--allow", rule, "--expose", `${port}=/client/web1/version`],
  });
  await ops.deploy("shop", versioned(1, `export const post_order = () => "v1";`), "--to", "web*");
  expect(await mustRestpipe(["describe", "web1", "--dir", server.dir])).toMatch(/GET +version +handler \(shop\)/);
  expect(Object.keys((await server.json("/_/openapi.json?clients=web1")).paths).join()).toContain("/order");
  expect([
    await clients[1].json("/client/web1/version"),
    (await clients[1].call("/client/web1/order", post({}))).status,
  ]).toEqual([1, 403]);
  expect(await (await fetch(`http://127.0.0.1:${port}/`)).json()).toBe(1);
  expect(await server.json("/client/any:web*/version")).toBe(1);

  // An event for a host that is behind, or has never been seen, meets the new code.
  await clients[0].kill();
  const dir = await server.issue("web3");
  await ops.deploy("shop", versioned(2, `export const post_order = () => "v2";`), "--settle", "0.3");
  const ids = [];
  for (const name of ["web1", "web3"]) ids.push((await server.json(`/client/${name}/order`, later())).id);
  await Promise.all([clients[0].start(), add("web3", [], { dir })]);
  for (const id of ids) {
    await server.settled(id);
    expect(await server.json(`/_/events/${id}/reply`)).toBe("v2");
  }
});

test("the plan names what callers and hosts would lose, and takes --yes for it", async () => {
  const { server, ops } = await startTrusting(["web1", "web2"]);
  const shop = (parameters, fields, more = "") =>
    project(
      `import { z } from "zod";
      export const options = { post_order: { body: z.object({ ${fields} }) } };
      export function post_order() {}
      export function get_item(ctx, post, ${parameters}) {}
      ${more}`,
      true,
    );
  await ops.deploy("shop", shop("id", "sku: z.string()", "export function get_old() {}"), "--to", "web*");
  const { revision } = await ops.status("shop");
  const breaking = shop("id, shelf", "sku: z.number(), count: z.number(), note: z.string().optional()");
  const refused = await ops.attempt("shop", breaking, "--to", "web1");
  expect([refused.code, refused.stderr]).toEqual([1, "Nothing was deployed. To go ahead all the same, add --yes.\n"]);
  expect(refused.stdout.split("What would be lost:\n")[1].trim().split(/\n +/)).toEqual([
    "1 host(s) no longer match, and drop it: web2",
    "get_item now requires the argument shelf, on web1",
    "get_old is gone, on web1",
    "post_order now requires the field count, on web1",
    "post_order takes another type for the field sku, on web1",
  ]);
  expect((await ops.status("shop")).revision).toBe(revision);
  await ops.deploy(
    "shop",
    shop(
      `id, shelf = ""`,
      "sku: z.string(), note: z.string().optional()",
      "export function get_old() {} export function get_new() {}",
    ),
  );
  expect((await ops.command("deploy", "shop", "--rollback")).stdout).toContain("get_new is gone, on web1, web2");
  await ops.deploy("shop", breaking, "--to", "web1", "--yes");
  expect([(await server.call("/client/web1/old")).status, (await server.call("/client/web2/item//1")).status]).toEqual([
    404, 404,
  ]);
});
