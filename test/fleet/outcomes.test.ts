import { describe, expect, test } from "bun:test";
import { join } from "node:path";
import { startNats, startServers } from "../harness/cluster.ts";
import { labelled, makeFleet } from "../harness/fleet.ts";
import { ndjson } from "../harness/http.ts";
import { HANDLER, later, startClient, startServer } from "../harness/nodes.ts";
import { BINARY, eventually, mustRestpipe, restpipe, tempDir } from "../harness/process.ts";
import { buildRelease, RELEASES } from "../harness/released.ts";

const CAREFUL = { "x-event-batch": "1", "x-event-max-failures": "0" };
const jobOf = (server, id, wait = 0) => server.json(`/_/jobs/${id}`, { headers: { prefer: `wait=${wait}` } });
const replyOf = (server, id) => server.call(`/_/events/${id}/reply`, { headers: { prefer: "wait=60" } });
const cli = (server, ...words) => restpipe([...words, "--dir", server.dir]);
const tokenFor = async (server) => ({
  "x-restpipe-token": (await mustRestpipe(["token", "create", "ci", "--dir", server.dir])).trim(),
});

/** A hub, and clients that are each a process of their own. */
async function setUp(count, flags = [], binary = BINARY) {
  const server = await startServer(flags);
  const fleet = await makeFleet(server, count);
  const clients = [];
  for (const name of fleet.names) {
    const dir = fleet.dirOf(name);
    clients.push(await startClient(server, name, ["--handler", join(dir, "handler.ts")], { dir, binary }));
  }
  return { server, fleet, clients, running: (count) => eventually(() => fleet.started().length === count) };
}

test("a client that is revoked while it runs an event leaves it unknown, and keeps its place for the timeout", async () => {
  const { server, fleet, running } = await setUp(2, ["--timeout", "3"]);
  fleet.set("hold-h000");
  const { job, events } = await server.json("/client/h*/deploy", later(undefined, { "x-event-batch": "1" }));
  await running(1);
  const { attemptedAt } = await server.json(`/_/events/${events[0].id}`);
  await server.ca("revoke", "h000");
  expect(await replyOf(server, events[0].id)).toMatchObject({ status: 403, delivery: "unknown" });
  const after = await jobOf(server, job.id, 60);
  expect(after.events.map(({ state, delivery }) => [state, delivery])).toEqual([
    ["failed", "unknown"],
    ["done", undefined],
  ]);
  expect(Date.parse(after.events[1].attemptedAt) - Date.parse(attemptedAt)).toBeGreaterThanOrEqual(3000);
});

describe.each(["today's build", ...RELEASES])("with clients of %s", (build) => {
  const binary = async () => (RELEASES.includes(build) ? (await buildRelease(build)).binary : BINARY);

  test("a cancelled job starts nothing again on a client that crashed, and a rollback goes ahead", async () => {
    const { server, fleet, clients, running } = await setUp(2, [], await binary());
    fleet.set("hold");
    const { job, events } = await server.json("/client/h*/deploy", later(undefined, CAREFUL));
    await running(1);
    await clients[0].kill("SIGKILL");
    await server.call(`/_/jobs/${job.id}`, { method: "DELETE" });
    const rollback = await server.json("/client/h000/name", later({}));
    await clients[0].start();
    expect((await replyOf(server, rollback.id)).json).toBe("h000");
    expect(fleet.started()).toEqual(["h000"]);
    expect(await Promise.all(events.map(({ id }) => replyOf(server, id)))).toMatchObject([
      { status: 410, delivery: "unknown" },
      { status: 410, delivery: "not-sent" },
    ]);
    expect((await cli(server, "jobs", job.id)).stdout).toMatch(
      /h000 +cancelled \(may have run\).*\nh001 +cancelled +-/,
    );
  });

  test("after a crash of the hub, the reply is fetched even if the token has been revoked", async () => {
    const { server, fleet, running } = await setUp(1, [], await binary());
    fleet.set("hold");
    const { id } = await server.json("/client/h000/deploy", later(undefined, await tokenFor(server)));
    await running(1);
    await server.kill("SIGKILL");
    await cli(server, "token", "revoke", "ci");
    fleet.clear("hold");
    await server.start();
    expect([(await replyOf(server, id)).json, fleet.started()]).toEqual(["h000", ["h000"]]);
  });
});

test("resuming a job warns of the newer ones that have called the same noun on its hosts", async () => {
  const { server, fleet } = await setUp(3);
  const run = async (path, init) => jobOf(server, (await server.json(path, init)).job.id, 60);
  fleet.set("fail-h000");
  const older = await run("/client/h*/deploy//8", later(undefined, CAREFUL));
  fleet.clear("fail-h000");
  await run("/client/h*/name", later({}));
  expect((await jobOf(server, older.id)).newer).toEqual([]);
  const newer = await run("/client/*2/deploy//9", later());
  expect((await jobOf(server, older.id)).newer).toEqual([{ id: newer.id, clients: ["h002"] }]);
  expect((await cli(server, "jobs", older.id)).stderr).toContain("would run");
  const resumed = await cli(server, "jobs", older.id, "--resume");
  expect(resumed).toMatchObject({ code: 0, stderr: expect.stringMatching(`newer .*${newer.id}.* h002\\.`) });
});

test("a retry that is refused leaves its job as it was, and one that goes ahead warns of the failed hosts too", async () => {
  const { server, fleet } = await setUp(3, ["--outbox-quota", "400KiB"]);
  const run = async (path, init) => jobOf(server, (await server.json(path, init)).job.id, 60);
  fleet.set("fail-h000");
  const large = await run("/client/h*/deploy//7", later({ method: "POST", body: "x".repeat(200_000) }, CAREFUL));
  expect(await cli(server, "jobs", large.id, "--retry")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("The outbox is full"),
  });
  expect(await jobOf(server, large.id)).toEqual(large);

  const older = await run("/client/h*/deploy//8", later(undefined, CAREFUL));
  fleet.clear("fail-h000");
  const newer = await run("/client/h000|h002/deploy//9", later());
  expect((await jobOf(server, older.id)).newer).toEqual([{ id: newer.id, clients: ["h002"] }]);
  const retried = await cli(server, "jobs", older.id, "--retry");
  expect(retried).toMatchObject({ code: 0, stderr: expect.stringMatching(`newer .*${newer.id}.* h000, h002\\.`) });
  expect((await jobOf(server, older.id)).state).toBe("cancelled");
});

test("revoking a token ends its job, and says why", async () => {
  const { server, fleet, running } = await setUp(4);
  fleet.set("hold");
  const { job } = await server.json("/client/h*/deploy", later(undefined, { ...CAREFUL, ...(await tokenFor(server)) }));
  await running(1);
  await cli(server, "token", "revoke", "ci");
  await eventually(async () => (await jobOf(server, job.id)).counts.queued === 0);
  fleet.clear("hold");
  expect(await jobOf(server, job.id, 60)).toMatchObject({
    state: "cancelled",
    counts: { done: 1, failed: 3 },
    firstFailures: Array(3).fill({ message: "The token ci has been revoked." }),
  });
});

test("an event that was queued in a backup is never not-sent after the restore", async () => {
  const { server, clients } = await setUp(1);
  await clients[0].kill("SIGTERM");
  const { id } = await server.json("/client/h000/deploy", later());
  const archive = join(tempDir(), "backup.tar.gz");
  await cli(server, "backup", archive);
  await server.kill("SIGTERM");
  await cli(server, "restore", archive);
  await server.start();
  await server.call(`/_/events/${id}`, { method: "DELETE" });
  expect(await replyOf(server, id)).toMatchObject({ status: 410, delivery: "unknown" });
});

test("a direct fan-out names the absent, and the access log has each client's outcome on both nodes", async () => {
  const rule = JSON.stringify({ from: "ops", to: ["h000", "h001", "h002"], handlers: "*" });
  const server = await startServer(["--access-log", "--allow", rule]);
  const fleet = await makeFleet(server, 4);
  await fleet.start(["h001"]);
  const { code, stderr } = await cli(server, "call", "--batch", "1", "--max-failures", "0", "/client/h*/name");
  expect([code, stderr]).toEqual([0, expect.stringMatching(/3 absent, of 4 .*\n.*absent: h000, h002, h003\./)]);
  fleet.set("fail-h001");
  const ops = await startClient(server, "ops", ["--access-log"]);
  const { headers } = await ops.call("/client/h*/deploy", { method: "POST" });
  expect(["size", "absent", "absent-names"].map((name) => headers.get(`fan-out-${name}`))).toEqual([
    "1",
    "2",
    "h000,h002",
  ]);
  await server.logged('sent .*peer=h001 call="POST deploy" status=500 code=251');
  for (const node of [server, ops]) await node.logged("POST deploy.* clients=1 ok=0 failed=1 skipped=0 absent=2");
});

test("SIGTERM lets a direct rollout reach all its clients", async () => {
  const { server, fleet, running } = await setUp(4);
  fleet.set("hold-h000", "hold-h001");
  const rollout = server.call("/client/h*/deploy", { method: "POST", headers: CAREFUL });
  await running(1);
  const exited = server.kill("SIGTERM");
  await server.logged("Stopping");
  fleet.clear("hold-h000");
  await running(2);
  expect((await server.call("/client/h003/name")).status).toBe(200);
  fleet.clear("hold-h001");
  expect([ndjson((await rollout).text).map(({ status }) => status), await exited]).toEqual([[200, 200, 200, 200], 0]);
});

test("when the client of an event for any: vanishes, the events behind it say so, and go on after its timeout", async () => {
  const { server, fleet, clients, running } = await setUp(2, ["--timeout", "4"]);
  await labelled(server, "h*", "role=web");
  fleet.set("hold");
  const ids = [];
  while (ids.length < 4) ids.push((await server.json("/client/any:role=web/deploy", later())).id);
  await running(1);
  const [victim] = fleet.started();
  const client = clients[fleet.names.indexOf(victim)];
  await client.kill("SIGKILL");
  fleet.clear("hold");
  await eventually(async () =>
    (await server.json("/_/events")).events.every(({ waitingFor }) => waitingFor === victim),
  );
  for (const id of ids.slice(1)) expect((await server.settled(id)).state).toBe("done");
  expect((await cli(server, "events", "--state", "queued")).stdout).toMatch(
    new RegExp(`WAITING FOR +OWNER\\n${ids[0]}.* ${victim} +front\\n$`),
  );
  await client.start();
  expect(await server.settled(ids[0])).toMatchObject({ state: "done", client: victim });
});

test("any: passes over a client that lacks the noun, on any server, and waits for an absent one that has it", async () => {
  const servers = await startServers(2, (await startNats()).flags);
  const [first, second] = servers;
  const join = async (server, name, flags) => startClient(server, name, flags, { dir: await first.issue(name) });
  const able = await join(first, "web1", HANDLER);
  await join(first, "web2", []);
  await join(second, "web3", []);
  for (const server of servers)
    await eventually(async () => {
      const replies = [];
      while (replies.length < 12) replies.push(await server.call("/client/any:web*/peer"));
      return replies.every(({ headers }) => headers.get("x-event-client") === "web1");
    });
  expect(await first.call("/client/any:web*/typo")).toMatchObject({ status: 404, code: 255 });
  await able.kill("SIGTERM");
  const { id } = await first.json("/client/any:web*/peer", later({}));
  await able.start();
  expect(await first.settled(id)).toMatchObject({ status: 200, client: "web1" });
});
