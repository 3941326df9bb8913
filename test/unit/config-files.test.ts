import { expect, test } from "bun:test";
import { join } from "node:path";
import { loadSettings } from "../../src/config/load.ts";
import { tempDir } from "../harness/scratch.ts";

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
