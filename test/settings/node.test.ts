import { expect, test } from "bun:test";
import { mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { makeKey, operator, startTrusting, versioned } from "../harness/deploy.ts";
import { FAST_HEARTBEATS, startClient } from "../harness/nodes.ts";
import { eventually, freePort, mustRestpipe, restpipe, tempDir } from "../harness/process.ts";
import { secret, setter, showing } from "../harness/settings.ts";

async function startFleet(names, clientFlags = []) {
  const fleet = await startTrusting(names, { clientFlags: [...FAST_HEARTBEATS, ...clientFlags] });
  return { ...fleet, ...setter(fleet.server, fleet.ops) };
}

const configOf = async ({ dir }) => JSON.parse(await mustRestpipe(["config", "client", "--dir", dir, "--json"]));
const stateOf = ({ dir }) => JSON.parse(readFileSync(join(dir, "restpipe.client.settings.json"), "utf8"));
const connections = (client) => client.process.stderr.match(/Connected to/g).length;

/** A handler that loads when it is checked, and does this once the node has been restarted with it. */
const treacherous = (deed) =>
  join(
    tempDir({ "handler.ts": `if (process.title !== "restpipe-handler") { ${deed} }\nexport const get_x = () => 1;` }),
    "handler.ts",
  );

test("what can be reloaded is, with no break; it beats the host's flags, and shows as the fleet's", async () => {
  const [own, sent] = ["own", "sent"].map((text) => tempDir({ file: text }));
  const { server, ops, clients, set, pid } = await startFleet(
    ["w1", "w2"],
    ["--files", `own=${own}`, "--log-level", "info"],
  );
  await ops.deploy("shop", showing(), "--to", "w1");
  const app = await pid("w1");
  await set("restpipe", "logLevel=debug", `files.sent=${sent}`, "--to", "w1");
  expect((await server.call("/client/w1/sent/file")).text).toBe("sent");
  expect((await server.call("/client/w1/own/file")).text).toBe("own");
  expect((await server.call("/client/w2/sent/file")).status).toBe(404);
  expect([connections(clients[0]), await pid("w1")]).toEqual([1, app]);

  const shown = { logLevel: { value: "debug", source: "the fleet" }, files: { source: "the fleet, and --files" } };
  expect(await configOf(clients[0])).toMatchObject(shown);
  await mustRestpipe(["reload", "--dir", clients[0].dir]);
  expect(await configOf(clients[0])).toMatchObject(shown);
  expect((await restpipe(["doctor", "--dir", clients[0].dir])).stdout).toMatch(/from the fleet.*: files, logLevel/);
  await clients[0].kill();
  expect((await configOf(clients[0])).logLevel).toEqual(shown.logLevel);
  await clients[0].start();
  expect((await server.call("/client/w1/sent/file")).text).toBe("sent");

  await set("restpipe", "logLevel-", "files.sent-", "--to", "w1");
  expect((await configOf(clients[0])).logLevel).toEqual({ value: "info", source: "--log-level" });
  expect((await server.call("/client/w1/sent/file")).status).toBe(404);
});

test("the rest drains and restarts, as often as it is asked, and a secret among them stays hidden", async () => {
  const { server, ops, clients, set, sealable } = await startFleet(["w1"]);
  await ops.deploy("shop", versioned(1, "export const get_slow = () => Bun.sleep(700).then(() => 7);"), "--to", "w1");
  await sealable("w1");
  const slow = server.json("/client/w1/slow");
  await set("restpipe", "timeout=33");
  expect([await slow, (await configOf(clients[0])).timeout]).toEqual([7, { value: 33, source: "the fleet" }]);
  await set(
    "restpipe",
    "maxBody=1MiB",
    ...secret("httpToken", "unguessable-token"),
    ...secret("acmeEmail", "hidden@example.com"),
  );
  const config = await configOf(clients[0]);
  expect([config.timeout.value, config.maxBody.value, config.acmeEmail.value]).toEqual([33, 2 ** 20, "********"]);
  expect((await clients[0].call("/_/status")).status).toBe(401);
  expect(JSON.stringify(stateOf(clients[0]))).not.toContain("unguessable");
  expect([await ops.version("w1"), await clients[0].kill("SIGTERM")]).toEqual([1, 0]);
});

test("the signer checks keys and values by the host's own table", async () => {
  const { attempt } = await startFleet(["w1"]);
  for (const [words, message] of [
    [["logLevel=loud"], "expected one of error, warn, info, debug"],
    [["log-level=debug"], "logLevel"],
    [["dir=/tmp/x"], "dir cannot be set from the fleet"],
    [["keyFile=x"], "keyFile cannot be set"],
    [["localSettings=true"], "localSettings cannot be set"],
    [["listen=:1"], "a setting of a server"],
    [["forward.db=ftp://x"], "forward.db"],
    [["trust="], "no key to trust"],
    [secret("timeout", "hunter2"), "The secret is not a valid value for timeout."],
  ]) {
    const { code, stderr } = await attempt("restpipe", ...words);
    expect([code, stderr]).toEqual([2, expect.stringContaining(message)]);
  }
});

test("a setting that cannot work on a host fails there with its cause, and interrupts nothing", async () => {
  const { server, clients, attempt } = await startFleet(["w1", "w2"]);
  const comment = join(tempDir({ keys: "# none\n" }), "keys");
  for (const [change, cause] of [
    [`proxy=http://127.0.0.1:${freePort()}`, /could not connect/],
    [`server=127.0.0.1:${freePort()}`, /could not connect/],
    ["serverName=other.example.com", /could not connect/],
    [`http=127.0.0.1:${server.http}`, /something else is listening/],
    ["files.x=/no/such/folder", /no\/such\/folder/],
    ["handler=/no/such.ts", /no\/such.ts/],
    [`trust=@${comment}`, /no key to trust/],
  ]) {
    const { code, stdout } = await attempt("restpipe", change, "--batch", "1", "--fresh", "--yes");
    expect([code, stdout.slice(stdout.indexOf("w1: failed"))]).toEqual([1, expect.stringMatching(cause)]);
    expect(stdout).toContain("1 waiting, 1 failed");
  }
  expect(clients.map(connections)).toEqual([1, 1]);
  expect((await configOf(clients[0])).files.source).toBe("default");
});

test("one that breaks the node only after the restart is undone by the host itself", async () => {
  const { server, ops, clients, attempt, set } = await startFleet(["w1"]);
  await ops.deploy("shop", versioned(1), "--to", "w1");
  await set("restpipe", "timeout=33");
  for (const [change, cause] of [
    [`handler=${treacherous('throw new Error("only for real");')}`, "only for real"],
    [`handler=${treacherous('process.kill(process.pid, "SIGKILL");')}`, "ended by SIGKILL"],
    ["handlerMemory=1MiB", "over --handler-memory"],
  ]) {
    const { code, stdout } = await attempt("restpipe", change, "timeout=44", "--settle", "1");
    expect([code, stdout]).toEqual([1, expect.stringContaining(cause)]);
    expect([(await configOf(clients[0])).timeout.value, await ops.version("w1")]).toEqual([33, 1]);
    await set("restpipe", "--rollback");
  }
  expect(await server.connected()).toEqual(["w1"]);
});

test("a power cut in a trial undoes no good setting and keeps no bad one, and a hub that is down is no verdict", async () => {
  const { server, ops, clients, attempt } = await startFleet(["w1"]);
  const [client] = clients;
  const begin = async (...changes) => {
    void attempt("restpipe", ...changes, "--settle", "2", "--timeout", "0.1");
    await eventually(() => stateOf(client).trial.count === 1);
  };
  await begin("timeout=33");
  await server.kill("SIGKILL");
  await client.kill("SIGKILL");
  await client.start();
  await eventually(() => client.process.stderr.includes("Cannot connect"));
  expect(stateOf(client).trial.count).toBe(2);
  await server.start();
  await ops.reaches("restpipe.settings", { w1: "current" });

  await begin("timeout=44");
  for (const count of [2, 3, undefined]) {
    await client.kill("SIGKILL");
    await client.start();
    expect(stateOf(client).trial?.count).toBe(count);
  }
  await ops.reaches("restpipe.settings", { w1: "failed" });
  expect((await ops.host("restpipe.settings", "w1")).cause).toContain("went down 3 times");
  expect((await configOf(client)).timeout.value).toBe(33);
});

test("a node that later cannot start with its settings starts without them, says why, and takes them again", async () => {
  const { server, ops, clients, set } = await startFleet(["w1"]);
  const folder = join(tempDir(), "reports");
  mkdirSync(folder);
  await set("restpipe", `files.reports=${folder}`);
  await clients[0].kill();
  rmSync(folder, { recursive: true });
  await clients[0].start();
  await ops.reaches("restpipe.settings", { w1: "failed" });
  expect((await clients[0].json("/_/status")).degraded.join()).toContain("runs without its settings from the fleet");

  mkdirSync(folder);
  writeFileSync(join(folder, "today"), "fine");
  await set("restpipe", "--reseal");
  expect((await server.call("/client/w1/reports/today")).text).toBe("fine");
  expect((await clients[0].json("/_/status")).degraded).toEqual([]);
});

test("the fleet's keys change with no visit, also on a host that was off throughout", async () => {
  const { server, key: old, ops, clients, set, attempt, sealable, env } = await startFleet(["w1", "w2"]);
  const next = await makeKey();
  const nextOps = operator(server, next);
  const after = setter(server, nextOps);
  await ops.deploy("shop", showing(), "--to", "*");
  await sealable("w1", "w2");
  await set("shop", ...secret("PAYKEY", "kept all along"));
  await clients[1].kill();

  expect((await after.attempt("restpipe", `trust=${next.publicKey}`, "--dry-run")).stdout).toContain("shop on w1, w2");
  expect((await attempt("restpipe", `trust=${next.publicKey}`)).stdout).toContain("The key that signs this");
  await set("restpipe", `trust=${old.publicKey},${next.publicKey}`);
  expect((await nextOps.command("deploy", "shop", "--settle", "0", ...old.trust)).code).toBe(0);
  await after.set("shop", "--old-key", old.file);
  await after.set("restpipe", `trust=${next.publicKey}`, ...old.trust);
  for (const level of ["warn", "error", "debug", "info"]) await after.set("restpipe", `logLevel=${level}`);

  await clients[1].start();
  await nextOps.reaches("restpipe.settings", { w2: "current" });
  await nextOps.reaches("shop", { w1: "current", w2: "current" });
  expect(await env("w2", "PAYKEY")).toBe("kept all along");
  const { lines } = await ops.run("export default () => 1;", "--to", "*");
  expect(lines.map(({ exception }) => exception.message)).toEqual(
    Array(2).fill(expect.stringContaining("does not trust")),
  );
});

test("--local-settings refuses them all, and stops no other host", async () => {
  const { server, key, ops, clients, attempt } = await startFleet(["w2"]);
  await startClient(server, "w1", [...key.trust, "--local-settings"]);
  const { stdout } = await attempt("restpipe", "logLevel=debug", "--batch", "1");
  expect(stdout).toMatch(/w1: failed: This host has --local-settings[\s\S]*1 current, 1 failed/);
  await clients[0].kill();
  await clients[0].start(["--local-settings"]);
  expect((await configOf(clients[0])).logLevel).toEqual({ value: "info", source: "default" });
  await ops.reaches("restpipe.settings", { w2: "failed" });
});

test("a host goes back to the keys of its image only if a person has removed `trust`", async () => {
  const { key, clients, set, attempt } = await startFleet(["w1"]);
  const both = `trust=${key.publicKey},${(await makeKey()).publicKey}`;
  await set("restpipe", both);
  // So it is, too, after a restore from before `trust` was set.
  expect((await attempt("restpipe", "logLevel=warn", "--fresh", "--yes")).stdout).toContain(
    "has its trusted keys from the fleet",
  );
  expect((await configOf(clients[0])).trust.source).toBe("the fleet");
  await set("restpipe", both);
  await set("restpipe", "trust-", "--yes");
  expect((await configOf(clients[0])).trust).toEqual({ value: [key.publicKey], source: "--trust" });
});
