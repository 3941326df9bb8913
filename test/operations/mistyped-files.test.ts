import { expect, test } from "bun:test";
import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { loadSettings } from "../../src/config/load.ts";
import { outsideCa } from "../harness/certificates.ts";
import { HANDLER, startClient, startServer } from "../harness/nodes.ts";
import { restpipe, tempDir } from "../harness/process.ts";

const fileOf = (name, content) => join(tempDir({ [name]: content }), name);
const load = (name, content, role = "server") => loadSettings(role, { config: fileOf(name, content) }, {});
const RULE = 'from = "web*"\nto = "server"\nhandlers = ["get_*"]';

test("a role's section is laid over the top of the file", async () => {
  const toml = `wait = 1\ndrain = 2\n[server]\nhttpToken = "007"\nwait = 3\n[[server.allow]]\n${RULE}\n[client]\nserver = "hub:1"`;
  const yaml = `wait: 1\ndrain: 2\nclient: {server: "hub:1"}\nserver:\n  httpToken: 007\n  wait: 3\n  allow: [{from: "web*", to: server, handlers: get_*}]`;
  for (const file of [
    ["c.toml", toml],
    ["c.yaml", yaml],
  ]) {
    expect(await load(...file)).toMatchObject({ httpToken: "007", wait: 3, drain: 2, allow: [{ from: ["web*"] }] });
    expect(await load(...file, "client")).toMatchObject({ httpToken: undefined, wait: 1, server: [{ host: "hub" }] });
  }
  expect((await load("c.yaml", "server:\nclient:\n  wait: 4", "client")).wait).toBe(4);
  expect((await load("c.toml", 'server = "hub:1"', "client")).server).toEqual([{ host: "hub", port: 1 }]);
});

test.each([
  ["c.toml", '[server]\nhttpTokn = "x"', "Did you mean httpToken?"],
  ["c.toml", '[client]\nhttpTokn = "x"', "Did you mean httpToken?"],
  ["c.toml", `[[client.allow]]\n${RULE}`, "only a server has"],
  ["c.toml", `[[allow]]\n${RULE}\n[[server.allow]]\n${RULE}`, "Put the two together"],
  ["c.toml", '[[server]]\nhttpToken = "x"', "Write one, as [server]"],
  ["c.toml", '[SERVER]\nhttpToken = "x"', "Did you mean server?"],
  ["c.toml", 'RP_HTTP_TOKEN = "x"', "Did you mean httpToken?"],
  ["c.toml", 'httpToken = "x"\nhttpToken = "y"', "line 2"],
  [
    "c.yaml",
    "allow:\n  - from: a\n    to: server\n    handlers: get_a\n    from: b",
    "line 5: it has the key from twice",
  ],
  ["c.yaml", "allow:\n  - {from: a, to: server, handlers: get_a, 'to': b}", "the key to twice"],
  ["c.json", '{"allow": [], // {"wait":\n"wait": 1, "\\u0061llow": []}', "line 2: it has the key allow twice"],
  ["c.json", '{"allow": [{"from": "a", "to": "b", "handlers": "*", "from": "c"}]}', "the key from twice"],
  ["c.yaml", "allow:\n  - from: a\n    to: server\n    handlers: get_a, get_b", '["get_a","get_b"]'],
  ["c.yaml", "allow:\n  - from: web*, db*\n    to: server\n    handlers: get_a", '["web*","db*"]'],
  ["c.yaml", "allow:\n  - from: a\n    to: role=web,role=db\n    handlers: get_a", "would match nobody"],
])("%s with %j is refused", (name, content, cause) => expect(load(name, content)).rejects.toThrow(cause));

test("a selector whose terms can all hold is a sound rule", async () => {
  const from = ["web*,*-eu", "web1,web*", "role=web,env!=a,env!=b", "zone=eu*,zone=*1", "web*, role=db"];
  expect((await load("c.json", JSON.stringify({ allow: { from, to: "*", handlers: "*" } }))).allow[0].from).toEqual(
    from,
  );
});

test("several names in one word stop a start and a reload, unless an outside CA could have given that name", async () => {
  const rule = (from) => `allow:\n  - from: ${from}\n    to: server\n    handlers: get_*`;
  for (const from of ["web1, web2", "web1 web2"])
    await expect(startServer(["--config", fileOf("c.yaml", rule(from))])).rejects.toThrow('["web1","web2"]');
  const config = fileOf("c.yaml", rule("web1"));
  const server = await startServer(["--config", config]);
  const client = await startClient(server, "web1");
  writeFileSync(config, rule("web1, web2"));
  expect(await restpipe(["reload", "--dir", server.dir])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("one name"),
  });
  expect((await client.call("/server/time")).status).toBe(200);
  const outside = await startServer(["--config", config], { dir: await (await outsideCa()).dirFor("server", "hub") });
  await outside.logged("No client has had that name");
});

test("a state directory cannot be a mount, whichever node's it is", async () => {
  const { dir } = await startServer();
  const config = fileOf("c.toml", `[files]\ndir = "${dir}"`);
  for (const options of [{ dir }, {}])
    await expect(startServer(["--config", config], options)).rejects.toThrow("move it above the first [section]");
  const fresh = tempDir();
  await expect(startServer(["--files", `all=${fresh}`], { dir: fresh })).rejects.toThrow("keys and state");
});

test("a mount above keys and state serves the rest, and one inside the state directory is served", async () => {
  const root = tempDir({ "plain.txt": "plain", "books/ledger.db": "mine", "c.toml": 'httpHost = ["a"]' });
  const dir = join(root, "state");
  mkdirSync(join(dir, "public"), { recursive: true });
  writeFileSync(join(dir, "public/report"), "report");
  symlinkSync(join(dir, "ca.key.pem"), join(root, "link"));
  await startServer([], { dir: join(root, "other") });
  const flags = ["--files", `all=${root}`, "--files", `out=${dir}/public`, "--config", join(root, "c.toml")];
  const client = await startClient(await startServer([...HANDLER, ...flags], { dir }), "web1");
  await restpipe(["backup", join(root, "books/nightly"), "--dir", dir]);
  const statusOf = async (path) => [path, (await client.call(`/server/${path}`)).status];
  for (const path of ["all/plain.txt", "all/books/ledger.db", "out/report", "all/other/ca.crt.pem"])
    expect(await statusOf(path)).toEqual([path, 200]);
  const others = ["ca.key.pem", "ledger.db", "ledger.db-wal", "restpipe.server.key.pem", "restpipe.server.node.json"];
  for (const path of [
    "state/",
    "state/ca.key.pem",
    "link",
    "c.toml",
    "books/nightly",
    ...others.map((name) => `other/${name}`),
  ])
    expect(await statusOf(`all/${path}`)).toEqual([`all/${path}`, 404]);
  expect((await client.json("/server/all/")).map(({ name }) => name)).toEqual(["books", "other", "plain.txt"]);
});
