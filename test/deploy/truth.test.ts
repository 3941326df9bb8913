import { expect, test } from "bun:test";
import { cpSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { gated, project, startTrusting, versioned } from "../harness/deploy.ts";
import { labelled } from "../harness/fleet.ts";
import { joinWith, rowsOf } from "../harness/joining.ts";
import { FAST_HEARTBEATS } from "../harness/nodes.ts";
import { eventually, linesOf, mustRestpipe, tempDir } from "../harness/process.ts";
import { buildRelease, RELEASE_1_1 } from "../harness/released.ts";

const QUICK = { serverFlags: ["--heartbeat", "0.1", "--heartbeat-timeout", "0.8"], clientFlags: FAST_HEARTBEATS };
const failingOn = (...hosts) =>
  `export const check_hook = () => !${JSON.stringify(hosts)}.some((host) => process.cwd().includes("/" + host + "/"));`;
const lacksApp = (server, host) =>
  eventually(async () => (await server.call(`/client/${host}/version`)).status === 404);

test.each([
  ["leaves a rejection unhandled as it returns", `Promise.reject(new Error("lost write"));`],
  ["throws in a timer that is due as it returns", `setTimeout(() => { throw new Error("lost write"); });`],
  ["does not await a write that fails", `require("node:fs/promises").writeFile("/lost write/x", "");`],
])("a script fails if it %s", async (_, mistake) => {
  const { ops } = await startTrusting();
  const { code, lines } = await ops.run(`export default () => { ${mistake} return "done"; };`, "--to", "web1");
  expect([code, lines[0].exception.message]).toEqual([1, expect.stringContaining("lost write")]);
});

test("a revision is not taken if it throws or hangs anywhere during --settle", async () => {
  const { ops } = await startTrusting(["web1"], { clientFlags: ["--handler-stall", "3"] });
  await ops.deploy("shop", versioned(1), "--to", "web1");
  for (const [mistake, cause] of [
    [`setInterval(() => { throw new Error("no till"); }, 300);`, "Uncaught exception: Error: no till"],
    [`export function start_hook() { Promise.reject(new Error("no till")); }`, "Unhandled rejection: Error: no till"],
    [`export async function start_hook() { throw new Error("no till"); }`, "start_hook threw: Error: no till"],
    ["export function start_hook() { for (;;); }", "its thread was held"],
  ]) {
    const { code, stdout } = await ops.attempt("shop", versioned(2, mistake), "--settle", "1");
    expect([code, stdout, await ops.version("web1")]).toEqual([1, expect.stringContaining(cause), 1]);
  }
});

test.each([
  ["after it has stopped the rollout", "8"],
  ["before it has lost its place", "1"],
])("a host that dies in its trial and lapses %s leaves a stop that only a person lifts", async (_, seconds) => {
  const { server, key, ops } = await startTrusting(["web1", "web2"], QUICK);
  const token = await server.invite("a*", "--ephemeral", seconds);
  const doomed = await joinWith(server, token, ["--name", "a1", ...key.trust, ...FAST_HEARTBEATS]);
  const gate = gated();
  const rollout = ops.attempt("shop", versioned(1, gate.code), "--to", "*", "--batch", "1");
  await gate.arrivals(1);
  await doomed.kill();
  gate.open();
  expect(await rollout).toMatchObject({ code: 1, stdout: expect.stringContaining("a1: failed: It went away") });
  await eventually(async () => !(await rowsOf(server, "a*")).length);
  await server.kill();
  await server.start();
  await eventually(async () => (await ops.host("shop", "web2")).cause === "The rollout has stopped.");
  expect([(await ops.status("shop")).state, gate.tried().length]).toEqual(["stopped", 1]);
  expect((await ops.command("deploy", "shop", "--resume")).code).toBe(0);
  await ops.reaches("shop", { web1: "current", web2: "current" });
});

test.each([[["b", "c"]], [["c"]]])(
  "a rollback passes over a revision that failed on %j, which could take the next",
  async (failing) => {
    const { ops } = await startTrusting(["a", "b", "c"]);
    await ops.deploy("shop", versioned(1), "--to", "*");
    await ops.attempt("shop", versioned(2, failingOn(...failing)), "--max-failures", "5");
    await ops.deploy("shop", versioned(3));
    expect((await ops.command("deploy", "shop", "--rollback", "--settle", "0")).code).toBe(0);
    expect(await Promise.all(["a", "b", "c"].map(ops.version))).toEqual([1, 1, 1]);
  },
);

test("a host that fails every revision does not keep them from being good", async () => {
  const { ops } = await startTrusting(["a", "b", "broken"]);
  for (const version of [1, 2, 3])
    await ops.attempt("shop", versioned(version, failingOn("broken")), "--to", "*", "--max-failures", "1");
  await ops.command("deploy", "shop", "--rollback", "--settle", "0", "--max-failures", "1");
  expect(await Promise.all(["a", "b"].map(ops.version))).toEqual([2, 2]);
});

test("after a broken host has joined, new hosts get the revision that the fleet runs, and one that is behind waits", async () => {
  const { ops, add, clients } = await startTrusting(["web1", "web2", "behind"]);
  await ops.deploy("shop", versioned(1), "--to", "*");
  await clients[2].kill();
  await ops.deploy("shop", versioned(2, failingOn("broken")));
  await add("broken");
  await ops.reaches("shop", { broken: "failed" });
  await add("new1");
  await ops.reaches("shop", { new1: "current" });

  await clients[2].start();
  await eventually(async () => (await ops.status("shop")).state === "stopped");
  await add("new2");
  await ops.reaches("shop", { new2: "current", behind: "waiting" });
  expect(await Promise.all(["new1", "new2", "behind"].map(ops.version))).toEqual([2, 2, 1]);
});

test.each(["today's build", "1.1.0"])(
  "a host of %s keeps a deployment that changes the fact by which it was chosen",
  async (build) => {
    const { ops, add, server } = await startTrusting([]);
    await add("web1", [], build === "1.1.0" ? await buildRelease(RELEASE_1_1) : {});
    await labelled(server, "web1", "role=till");
    const log = join(tempDir(), "starts");
    const app = (version) =>
      versioned(
        version,
        `export const facts_hook = () => ({ shop: ${version} });
        export const start_hook = () => require("node:fs").appendFileSync("${log}", "${version}\\n");`,
      );
    await ops.deploy("shop", app(1), "--to", "*");
    await ops.deploy("shop", app(2), "--to", "role=till,@shop=1");
    await ops.deploy("other", "export const get_other = () => 1;", "--to", "@shop=2");
    expect([await ops.states("shop"), await ops.states("other")]).toEqual([{ web1: "current" }, { web1: "current" }]);
    expect((await ops.command("deploy", "shop", "--rollback", "--settle", "0")).code).toBe(0);
    expect([await ops.version("web1"), linesOf(log)]).toEqual([1, ["1", "2", "1"]]);
    await eventually(async () => (await server.call("/client/web1/other")).status === 404);
    await labelled(server, "web1", "role-");
    await lacksApp(server, "web1");
  },
);

test("a host keeps a deployment whose presence its own handler gives as a fact, and drops it for any other fact", async () => {
  const { ops, add, server } = await startTrusting([]);
  const dir = tempDir({ model: "x" });
  const own = project(`const { existsSync, readFileSync } = require("node:fs");
    export const get_own = () => 1;
    export const facts_hook = () => ({ ready: existsSync("${dir}/ready"), model: readFileSync("${dir}/model", "utf8") });`);
  const web1 = await add("web1", ["--handler", own]);
  const app = versioned(1, `export const start_hook = () => require("node:fs").writeFileSync("${dir}/ready", "");`);
  await ops.deploy("shop", app, "--to", "@ready=false,@model=x");
  await eventually(async () => (await rowsOf(server, "@ready=true")).length);
  expect([await ops.states("shop"), await ops.version("web1")]).toEqual([{ web1: "current" }, 1]);
  writeFileSync(join(dir, "model"), "y");
  await mustRestpipe(["reload", "--dir", web1.dir]);
  await lacksApp(server, "web1");
});

test("a deferred script reaches a host that was chosen for being absent", async () => {
  const { server, ops, clients } = await startTrusting(["web1"]);
  await clients[0].kill();
  await eventually(async () => !(await server.connected()).length);
  const { job } = (await ops.run("export default () => 1;", "--to", "@state=absent", "--defer")).lines[0];
  await clients[0].start();
  expect((await ops.command("jobs", job.id, "--follow", "--timeout", "20")).code).toBe(0);
});

test.each([
  ["and deployed to again", true],
  ["with no new revision", false],
])("a restored hub takes nothing from a host that was labelled %s, until a person says so", async (_, again) => {
  const { server, ops } = await startTrusting(["web1", "web2", "web3"]);
  await labelled(server, "web1", "role=web");
  await ops.deploy("shop", versioned(1), "--to", "role=web");
  const backup = join(tempDir(), "hub.tgz");
  await mustRestpipe(["backup", backup, "--dir", server.dir]);
  for (const name of ["web2", "web3"]) await labelled(server, name, "role=web");
  await ops.reaches("shop", { web2: "current", web3: "current" });
  if (again) await ops.deploy("shop", versioned(2));
  await server.kill();
  rmSync(server.dir, { recursive: true });
  await mustRestpipe(["restore", backup, "--dir", server.dir]);
  await server.start();

  await eventually(async () => (await ops.status("shop")).unmatched?.length === 2);
  await server.kill("SIGTERM");
  await server.start();
  await eventually(async () => (await server.json("/_/status")).degraded.join().includes("web2, web3"));
  expect((await ops.command("deployments", "shop")).stderr).toMatch(/web2, web3.*Label them/s);
  expect(await Promise.all(["web2", "web3"].map(ops.version))).toEqual(again ? [2, 2] : [1, 1]);

  await labelled(server, "web2", "role=web");
  expect(await ops.attempt("shop", versioned(3))).toMatchObject({
    code: 1,
    stdout: expect.stringContaining("1 host(s) no longer match, and drop it: web3"),
  });
  await ops.deploy("shop", versioned(3), "--yes");
  await lacksApp(server, "web3");
  expect(await ops.version("web2")).toBe(3);
});

test("a hub that is restored to before a deployment came back does not remove it again", async () => {
  const { server, ops } = await startTrusting();
  await ops.deploy("shop", versioned(1), "--to", "*");
  await ops.command("undeploy", "shop");
  const backup = join(tempDir(), "hub.tgz");
  await mustRestpipe(["backup", backup, "--dir", server.dir]);
  await ops.deploy("shop", versioned(2), "--to", "*");
  await server.kill();
  rmSync(server.dir, { recursive: true });
  await mustRestpipe(["restore", backup, "--dir", server.dir]);
  await server.start();
  await eventually(async () => (await ops.command("deployments")).stderr.includes("Hosts also run shop"));
  expect(await ops.version("web1")).toBe(2);
  expect((await ops.command("undeploy", "shop")).stdout).toContain("1 host(s) have dropped it");
});

test("a copy of a host under another name drops what it is not meant to run, and so does a twin with the same name", async () => {
  const { server, ops, add, clients } = await startTrusting();
  const log = join(tempDir(), "pids");
  const app = versioned(1, `require("node:fs").appendFileSync("${log}", process.pid + "\\n");`);
  await ops.deploy("shop", app, "--to", "web*");
  const dir = await server.issue("db1");
  cpSync(join(clients[0].dir, "deployments"), join(dir, "deployments"), { recursive: true });
  await add("db1", [], { dir });
  await lacksApp(server, "db1");

  const copy = join(tempDir(), "twin");
  cpSync(clients[0].dir, copy, { recursive: true });
  const twin = await add("web1", [], { dir: copy });
  await eventually(async () => (await twin.metric("deployments")) === 1);
  await ops.command("undeploy", "shop");
  for (const host of [clients[0], twin]) await eventually(async () => (await host.metric("deployments")) === 0);
});

test("a host is not current while its revision is still loading", async () => {
  const { ops, clients } = await startTrusting();
  const hold = join(tempDir(), "hold");
  await ops.deploy(
    "shop",
    versioned(1, `while (await Bun.file("${hold}").exists()) await Bun.sleep(10);`),
    "--to",
    "*",
  );
  await clients[0].kill();
  await ops.reaches("shop", { web1: "absent" });
  writeFileSync(hold, "");
  await clients[0].start();
  await eventually(async () => (await ops.host("shop", "web1")).cause === "It is starting.");
  expect(await ops.states("shop")).toEqual({ web1: "waiting" });
  rmSync(hold);
  await ops.reaches("shop", { web1: "current" });
});

test("a check_hook that is exported beside a class is run", async () => {
  const { ops } = await startTrusting();
  const code = "export default class { get_version() { return 1; } }\nexport const check_hook = () => false;";
  expect((await ops.attempt("shop", code, "--to", "web1")).stdout).toContain("web1: failed: check_hook returned false");
});
