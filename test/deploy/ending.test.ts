import { expect, test } from "bun:test";
import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { gated, makeKey, project, startTrusting, versioned } from "../harness/deploy.ts";
import { startClient } from "../harness/nodes.ts";
import { eventually, linesOf, mustRestpipe, tempDir } from "../harness/process.ts";

const DRAIN = ["--drain", "1"];
const isAlive = (pid) => existsSync(`/proc/${pid}/exe`);
const notePid = (log) => `require("node:fs").appendFileSync("${log}", process.pid + "\\n");`;

/** Ways in which code does not finish. */
const ENDLESS = {
  "its start_hook never returns": (log) =>
    `export async function start_hook() { ${notePid(log)} for (;;) await Bun.sleep(100); }`,
  "its stop_hook holds the thread": (log) =>
    `export function start_hook() { ${notePid(log)} } export function stop_hook() { for (;;); }`,
  "it hangs as it exits": (log) =>
    `export function start_hook() { ${notePid(log)} process.on("exit", () => { for (;;); }); }`,
};

test.each(Object.keys(ENDLESS))("a revision that is replaced or removed ends, though %s", async (way) => {
  const { ops } = await startTrusting(["web1"], { clientFlags: DRAIN });
  const log = join(tempDir(), "pids");
  await ops.deploy("shop", versioned(1, ENDLESS[way](log)), "--to", "web1");
  await ops.deploy("shop", versioned(2, ENDLESS[way](log)));
  await eventually(() => linesOf(log).length === 2 && !isAlive(linesOf(log)[0]));
  expect((await ops.command("undeploy", "shop")).stdout).toContain("1 host(s) have dropped it");
  expect(linesOf(log).filter(isAlive)).toEqual([]);
});

test("undeploy names a host whose process is still finishing, and a stream does not keep that alive", async () => {
  const { server, ops } = await startTrusting(["web1"], { clientFlags: ["--drain", "13"] });
  const stream = "export async function* get_stream() { for (;;) yield await Bun.sleep(50).then(() => process.pid); }";
  await ops.deploy("shop", stream, "--to", "web1");
  const reader = (await server.fetch("/client/web1/stream")).body.getReader();
  const pid = Number.parseInt(Buffer.from((await reader.read()).value).toString(), 10);
  const { stdout } = await ops.command("undeploy", "shop");
  expect(stdout).toMatch(/0 host\(s\) have dropped it.*finishing.*: web1/s);
  await eventually(() => !isAlive(pid));
  await reader.cancel().catch(() => {});
});

test("an isolated handler that a reload has replaced ends too", async () => {
  const { server } = await startTrusting([]);
  const log = join(tempDir(), "pids");
  const handler = project(versioned(1, ENDLESS["its start_hook never returns"](log)));
  const web1 = await startClient(server, "web1", ["--isolate", "--handler", handler, ...DRAIN]);
  await mustRestpipe(["reload", "--dir", web1.dir]);
  await eventually(() => linesOf(log).length === 2 && !isAlive(linesOf(log)[0]));
});

test("a key that is no longer trusted ends its deployment, its trial and its script", async () => {
  const { server, key, ops } = await startTrusting([]);
  const keys = join(tempDir({ keys: key.publicKey }), "keys");
  await startClient(server, "web1", ["--trust", `@${keys}`, ...DRAIN]);
  const log = join(tempDir(), "pids");
  const gate = gated();
  await ops.deploy("shop", versioned(1, ENDLESS["its start_hook never returns"](log)), "--to", "web1");
  const onTrial = `export const get_other = () => 1; if (process.cwd().includes("/web1/")) { ${notePid(log)} } ${gate.code}`;
  const trial = ops.attempt("other", onTrial, "--to", "web1");
  const script = ops.run(`export default async () => { ${notePid(log)} await Bun.sleep(1e6); };`, "--to", "web1");
  await gate.arrivals(1);
  await eventually(() => linesOf(log).length === 3);
  writeFileSync(keys, (await makeKey()).publicKey);
  await eventually(() => !linesOf(log).some(isAlive));
  expect((await trial).stdout).toContain("does not trust the key");
  expect((await script).lines[0].exception.message).toContain("no longer trusted");
});
