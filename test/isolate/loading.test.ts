import { describe, expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { ACCIDENTS, isRunning } from "../harness/accidents.ts";
import { later, startClient, startPair, startServer } from "../harness/nodes.ts";
import { eventually, linesOf, restpipe, tempDir } from "../harness/process.ts";

const version = (n) => `export default { get_version: () => ${n}, post_version: () => ${n} };`;

async function startWith(source, flags, files = {}) {
  const dir = tempDir({ "h.ts": source, a: "text", ...files });
  const server = await startServer();
  const client = await startClient(
    server,
    "web1",
    ["--handler", join(dir, "h.ts"), "--files", `files=${dir}`, ...flags],
    {
      env: { NOTES: join(dir, "notes") },
    },
  );
  return {
    server,
    client,
    notes: () => linesOf(join(dir, "notes")),
    call: (path, init) => server.call(`/client/web1/${path}`, init),
    save: (text, name = "h.ts") => writeFileSync(join(dir, name), text),
    reload: () => restpipe(["reload", "--dir", client.dir]),
  };
}

test.each([
  ["a syntax error", "export default {\n get_a( {", /h\.ts:2:\d+/],
  ["an exit", "process.exit(1);", /h\.ts:1:\d+.* called process\.exit\(1\)/],
  ["a segfault", "require('bun:ffi').read.u8(8);", /ended as it loaded: it was ended by SIG/],
  ["a noun that --files has", "export default { get_files() {} };", /same noun as --files/],
])("%s at the start leaves the node up and degraded, until the file is mended", async (_, source, why) => {
  const { server, client, call, save } = await startWith(source, ["--isolate"]);
  expect([client.process.stderr, (await call("files/a")).text]).toEqual([expect.stringMatching(why), "text"]);
  expect(await call("version")).toMatchObject({ status: 503, delivery: "not-sent", text: expect.stringMatching(why) });
  expect((await client.call("/_/status")).text).toMatch(why);
  expect(await restpipe(["doctor", "--dir", client.dir])).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(why),
  });
  await server.logged("web1 is degraded");
  expect((await server.call("/_/clients")).text).toMatch(why);
  expect((await restpipe(["clients", "--dir", server.dir])).stdout).toContain("degraded");
  expect((await restpipe(["describe", "web1", "--dir", server.dir])).stdout).toMatch(why);

  const { id } = (await call("version", later())).json;
  save(version(2));
  expect(await server.settled(id)).toMatchObject({ state: "done" });
  await eventually(async () => !(await server.json("/_/clients")).clients[0].degraded);
  await eventually(async () => (await server.json("/_/clients/web1")).offers.some(({ noun }) => noun === "version"));
  expect(await client.metric("degraded")).toBe(0);
  await server.logged("web1 has recovered");
});

test("a file that never finishes loading does not keep the node off the network", async () => {
  const { client, call, save, reload } = await startWith("for (;;) {}", ["--isolate"]);
  expect([(await call("files/a")).text, await client.metric("degraded")]).toEqual(["text", 1]);
  save(version(2));
  expect([(await reload()).code, (await call("version")).json, await client.metric("degraded")]).toEqual([0, 2, 0]);
});

test("a reload takes new npm packages, lets old calls finish, and then ends the old timers", async () => {
  const source = `import { existsSync } from "node:fs";
    import word from "word";
    setInterval(() => {}, 10);
    export default {
      get_word: () => [word, process.pid],
      async *get_slow() { yield word; while (!existsSync(import.meta.dir + "/go")) await Bun.sleep(10); yield word; },
    };`;
  const index = "node_modules/word/index.js";
  const { server, call, save, reload } = await startWith(source, ["--isolate"], { [index]: 'module.exports = "old";' });
  const [[, pid], slow] = [(await call("word")).json, await server.fetch("/client/web1/slow")];
  save('module.exports = "new";', index);
  expect([(await reload()).code, (await call("word")).json[0], isRunning(pid)]).toEqual([0, "new", true]);
  save("", "go");
  expect(await slow.text()).toBe("oldold");
  await eventually(() => !isRunning(pid));
});

test("no call fails while one process after another takes over", async () => {
  const { call, save, reload } = await startWith(version(0), ["--isolate"]);
  const statuses = new Set();
  let reloading = true;
  const callers = Array.from({ length: 4 }, async () => {
    while (reloading) statuses.add((await call("version")).status);
  });
  for (let n = 1; n <= 5; n++) {
    save(version(n));
    expect([(await reload()).code, (await call("version")).json]).toEqual([0, n]);
  }
  reloading = false;
  await Promise.all(callers);
  expect([...statuses]).toEqual([200]);
});

test("--watch follows the files that the process imports", async () => {
  const source = 'import n from "./n.ts"; export default { get_version: () => n };';
  const { call, save } = await startWith(source, ["--isolate", "--watch"], { "n.ts": "export default 1;" });
  expect((await call("version")).json).toBe(1);
  save("export default 22;", "n.ts");
  await eventually(async () => (await call("version")).json === 22);
});

describe.each([
  ["in process", []],
  ["isolated", ["--isolate"]],
])("%s", (_, flags) => {
  test.each([
    "process.exit(1);",
    'import { exit } from "node:process"; exit(1);',
    "await Bun.sleep(1); try { process.exit(1); } catch {}",
  ])("a reload of a file that does %s is refused", async (source) => {
    const { call, save, reload } = await startWith(version(1), flags);
    save(`${source}\n${version(2)}`);
    const { code, stdout, stderr } = await reload();
    expect([code, stdout + stderr]).toEqual([1, expect.stringMatching(/h\.ts:1:\d+.* called process\.exit\(1\)/)]);
    expect((await call("version")).json).toBe(1);
  });

  test.each(["h.ts", "n.ts"])("a reload that waits for ever in %s gives way to the next", async (file) => {
    const files = {
      "h.ts": 'import n from "./n.ts"; export default { get_version: () => n };',
      "n.ts": "export default 1;",
    };
    const { call, save, reload, notes } = await startWith(files["h.ts"], flags, files);
    const hang = 'require("node:fs").appendFileSync(process.env.NOTES, "hung\\n"); await new Promise(() => {});';
    save(`${hang}\n${files[file]}`, file);
    const stuck = reload();
    await eventually(() => notes().length);
    save(files["h.ts"]);
    save("export default 2;", "n.ts");
    expect([(await reload()).code, (await call("version")).json]).toEqual([0, 2]);
    save("export default 3;", "n.ts");
    expect([(await reload()).code, (await call("version")).json]).toEqual([0, 3]);
    const { code, stdout, stderr } = await stuck;
    expect([code, stdout + stderr]).toEqual([
      1,
      expect.stringContaining("had not finished loading when a newer reload came"),
    ]);
  });
});

test.each([
  ["spin", /has been held for 5 s by get_spin.*--isolate/],
  ["exit", /because get_exit called process\.exit\(0\).*--isolate/],
])("in process and without systemd, %s is logged with its method", async (noun, line) => {
  const { server, client } = await startPair(ACCIDENTS);
  server.call(`/client/web1/${noun}`).catch(() => {});
  expect(await client.logged(line)).toBeDefined();
});
