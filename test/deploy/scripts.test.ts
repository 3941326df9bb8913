import { expect, test } from "bun:test";
import { existsSync, readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { project, startTrusting } from "../harness/deploy.ts";
import { startClient } from "../harness/nodes.ts";
import { eventually, linesOf, mustRestpipe, tempDir } from "../harness/process.ts";

test("a script runs once on each host, gives its result and its output, and is gone", async () => {
  const { server, clients, ops } = await startTrusting(["web1", "web2", "db1"]);
  await server.issue("web3");
  const script = `import { $ } from "bun";
    export default async (ctx, ...args) => {
      console.log("one\\n"); await $\`/bin/echo two\`;
      setInterval(() => {}, 1000);
      return { args, from: ctx.peer.name, hub: (await ctx.call("cat//a/b")).status, pid: process.pid };
    };`;
  const { code, lines, stderr } = await ops.run(script, "--to", "web*", "--", "/var", "--help", "a b");
  const data = { args: ["/var", "--help", "a b"], from: "server", hub: 200 };
  expect(lines.toSorted((a, b) => a.client.localeCompare(b.client))).toMatchObject(
    ["web1", "web2"].map((client) => ({ client, status: 200, code: 0, data, output: "one\n\ntwo\n" })),
  );
  expect([code, stderr]).toEqual([0, expect.stringContaining("because they are absent: web3")]);
  expect([
    lines.filter(({ data }) => existsSync(`/proc/${data.pid}`)),
    readdirSync(join(clients[0].dir, "runs/work")),
  ]).toEqual([[], []]);
  expect((await ops.run("export default () => 7;", "--to", "any:db*")).lines).toEqual([
    { client: "db1", status: 200, code: 0, data: 7, output: "" },
  ]);
  expect((await ops.run("export default () => 7;", "--to", "web3")).code).toBe(1);
});

test("every way in which a script fails is a line with what it printed, and exits 1", async () => {
  const { ops } = await startTrusting();
  for (const [code, flags, kind, message] of [
    [`export default () => { throw new RangeError("no"); };`, [], "RangeError", "no"],
    ["export default () => process.exit(3);", [], "ScriptEnded", "process.exit(3)"],
    ["export default () => { process.exitCode = 3; };", [], "ScriptEnded", "process.exit(3)"],
    ["throw new Error('at load');", [], "ScriptFailed", "at load"],
    ["export const main = 1;", [], "ScriptFailed", "no export named default"],
    ["export default () => { for (;;); };", ["--timeout", "4"], "Timeout", "within 4 s"],
    [`export default () => "x".repeat(300_000);`, [], "TooLarge", "The script ran"],
  ])
    expect(await ops.run(`console.error("began"); ${code}`, "--to", "web1", ...flags)).toMatchObject({
      code: 1,
      lines: [
        { client: "web1", exception: { class: kind, message: expect.stringContaining(message) }, output: "began\n" },
      ],
    });
  const stray = await ops.run(
    `export default () => { Promise.reject(new Error("lost write")); return new Promise(() => {}); };`,
    "--to",
    "web1",
  );
  expect([stray.code, stray.lines[0].output]).toEqual([1, expect.stringContaining("lost write")]);
  const flood = await ops.run(
    `export default () => { for (let n = 0; n < 50_000; n++) console.log("line " + n); process.exit(0); };`,
    "--to",
    "web1",
  );
  expect([flood.code, flood.lines[0].output]).toEqual([
    0,
    expect.stringMatching(/^\[The start of the output is left out.*line 49999\n$/s),
  ]);
});

test("a script reaches a host whose own handler is broken, and a batch stops it", async () => {
  const { server, key, ops } = await startTrusting(["b", "c"]);
  await startClient(server, "a", [...key.trust, "--isolate", "--handler", project("syntax error")]);
  const { code, lines } = await ops.run(
    `export default () => { if (process.cwd().includes("/b/")) throw 1; };`,
    "--to",
    "*",
    "--batch",
    "1",
    "--max-failures",
    "0",
  );
  expect([code, lines.map(({ client, status }) => [client, status])]).toEqual([
    1,
    [
      ["a", 200],
      ["b", 500],
      ["c", 424],
    ],
  ]);
});

test("a deferred script waits through a restart of the hub, and one that a crash cut short is unknown and not run again", async () => {
  const { server, clients, ops } = await startTrusting(["web1", "web2"]);
  const dir = tempDir();
  const script = `export default async () => {
    const host = process.cwd().split("/").at(-5);
    require("node:fs").appendFileSync("${dir}/log", host + "\\n");
    console.log("on " + host);
    while (host === "web2" && !(await Bun.file("${dir}/go").exists())) await Bun.sleep(10);
  };`;
  await clients[0].kill();
  const { id } = (await ops.run(script, "--to", "web*", "--defer")).lines[0].job;
  await eventually(() => linesOf(join(dir, "log")).length);
  await Promise.all([clients[1].kill(), server.kill()]);
  writeFileSync(join(dir, "go"), "");
  await server.start();
  await Promise.all(clients.map((client) => client.start()));
  const job = JSON.parse((await ops.command("jobs", id, "--follow", "--json")).stdout);
  const [first, second] = await Promise.all(job.events.map((event) => server.call(`/_/events/${event.id}/reply`)));
  expect([JSON.parse(first.text), second.status, second.delivery]).toEqual([
    { data: null, output: "on web1\n" },
    409,
    "unknown",
  ]);
  expect(linesOf(join(dir, "log"))).toEqual(["web2", "web1"]);
  expect(await mustRestpipe(["jobs", "--dir", server.dir])).toContain("@run");
});
