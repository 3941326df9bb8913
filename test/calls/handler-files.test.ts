import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { HANDLER, IN_PROCESS, startClient, startPair, startServer } from "../harness/nodes.ts";
import { eventually, freePort, restpipe, tempDir } from "../harness/process.ts";

test("a handler file imports its own files and npm packages", async () => {
  const dir = tempDir({
    "package.json": '{"dependencies": {"shout": "1.0.0"}}',
    "node_modules/shout/package.json": '{"name": "shout", "version": "1.0.0", "exports": {".": "./lib/main.js"}}',
    "node_modules/shout/lib/main.js": "exports.shout = (text) => text.toUpperCase();",
    "src/words.ts": 'export const word: string = "hello";',
    "src/handler.ts":
      'import { shout } from "shout"; import { word } from "./words"; export default class { get_word() { return shout(word); } }',
  });
  const { server } = await startPair(["--handler", join(dir, "src/handler.ts")]);
  expect(await server.json("/client/web1/word")).toBe("HELLO");
});

test("each role takes its own class from a file that has both, or the export that is named", async () => {
  const file = join(
    tempDir({
      "h.ts": `import { ClientEventHandle, ServerEventHandler } from "restpipe";
        export class OnServer extends ServerEventHandler { count = 0; get_who() { return ["server", ++this.count]; } }
        export class OnClient extends ClientEventHandle { get_who() { return "client"; } }
        export const plain = { word: "plain", get_who() { return this.word; } };`,
    }),
    "h.ts",
  );
  const { server, client } = await startPair(["--handler", file]);
  const other = await startClient(server, "web2", ["--handler", `${file}#plain`]);
  expect([await client.json("/server/who"), await other.json("/server/who")]).toEqual([
    ["server", 1],
    ["server", 2],
  ]);
  expect([await server.json("/client/web1/who"), await server.json("/client/web2/who")]).toEqual(["client", "plain"]);
});

test.each([
  ["a syntax error", "export default {\n  get_a() {\n    return (;\n  }\n}", /h\.ts:3:\d+: /],
  ["a throw at load", "\nthrow new Error('no database');", /h\.ts:2:\d+: Error: no database/],
  [
    "a throw in the constructor",
    "export default class {\n  constructor() {\n    null.x;\n  }\n}",
    /h\.ts:3:\d+: TypeError/,
  ],
  [
    "an import that is missing",
    "\n\nimport 'no-such-package';",
    /h\.ts(:3:\d+)?: Cannot find (package|module) .no-such-package/,
  ],
  ["an error in an import", "import './broken.ts';", /broken\.ts:2:\d+: /],
  ["no handler", "export const a = 1;", /it exports no handler/],
  [
    "an option for no method",
    "export default class { static options = { get_b: {} }; get_a() {} }",
    /"get_b", which is not a method. Did you mean get_a/,
  ],
  [
    "an unknown option",
    "export default class { static options = { get_a: { concurency: 1 } }; get_a() {} }",
    /Did you mean concurrency/,
  ],
])("%s stops start-up, and is located", async (_, source, message) => {
  const dir = tempDir({ "h.ts": source, "broken.ts": "\nlet = = 1;" });
  const result = await restpipe(
    [
      "server",
      "--dir",
      join(dir, "state"),
      "--listen",
      `127.0.0.1:${freePort()}`,
      "--http",
      "off",
      "--handler",
      join(dir, "h.ts"),
    ],
    IN_PROCESS,
  );
  expect(result).toMatchObject({ code: 1, stderr: expect.stringMatching(message) });
});

test("hooks run per connection, and connection-state events follow the pipe", async () => {
  const dir = tempDir();
  const notes = (name) => readFileSync(join(dir, name), "utf8").trim().split("\n");
  const server = await startServer(HANDLER, { env: { NOTES: join(dir, "server") } });
  const identity = await server.issue("web1");
  await server.kill();
  const client = await startClient(server, "web1", HANDLER, {
    dir: identity,
    connect: false,
    env: { NOTES: join(dir, "client") },
  });
  await eventually(() => notes("client").includes("fail 2"));
  await server.start();
  await client.healthy();
  expect(await client.kill("SIGTERM")).toBe(0);
  const failures = notes("client").filter((note) => note.startsWith("fail")).length;
  expect(notes("client").slice(failures)).toEqual(["start server", `success ${failures + 1} true`, "stop server true"]);
  await eventually(() => notes("server").includes("idle"));
  expect(notes("server")).toEqual(["start web1", "added web1 1", "stop web1 true", "removed web1 0", "idle"]);
});

test("a hook can call the other side, and one that throws costs nothing", async () => {
  const source = `let heard; export default {
    async start_hook(ctx) { heard = await (await ctx.call("greeting")).json(); throw new Error("hook broke"); },
    get_greeting: (ctx) => "hello " + ctx.peer.name,
    get_heard: () => heard,
  };`;
  const { server, client } = await startPair(["--handler", join(tempDir({ "h.ts": source }), "h.ts")]);
  for (const node of [server, client]) await node.logged("start_hook threw: Error: hook broke");
  expect([await client.json("/server/heard"), await server.json("/client/web1/heard")]).toEqual([
    "hello server",
    "hello web1",
  ]);
});
