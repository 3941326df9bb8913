import { Database } from "bun:sqlite";
import { expect, test } from "bun:test";
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { serverRoutes } from "../../src/admin/client-routes.ts";
import { nodeRoutes } from "../../src/admin/node-routes.ts";
import { outboxRoutes } from "../../src/admin/outbox-routes.ts";
import { AdminTable } from "../../src/admin/table.ts";
import { Deferred } from "../../src/outbox/deferred.ts";
import { ClientRoster } from "../../src/routing/client-list.ts";
import { CallMeter } from "../../src/telemetry/calls.ts";
import { defer, tempDir } from "../harness/scratch.ts";
import { ask, buffers, fleet, token } from "./fleet.ts";

function hub(dir = tempDir()) {
  const { pipes, access, router } = fleet();
  const settings = { dir, role: "server", outboxQuota: 2 ** 26, outboxAttempts: 3, outboxKeep: 60 };
  const deferred = new Deferred(settings, buffers, router.fromFront, router);
  defer(() => deferred.stop() ?? deferred.close());
  const { route } = new AdminTable([
    ...nodeRoutes({ meter: new CallMeter() }),
    ...outboxRoutes(deferred),
    ...serverRoutes({ viewOf: (caller) => access.viewOf(caller), roster: new ClientRoster(pipes) }),
  ]);
  const admin = (line, fields) => {
    const [verb, path, query = ""] = line.split(/[ ?]/);
    return ask(route, { verb: verb.toLowerCase(), path, query, ...fields });
  };
  return {
    deferred,
    admin,
    send: (target, fields) => ask(deferred.send, { target, plan: { deferSeconds: 60 }, ...fields }),
  };
}

test.each([
  ["DELETE events", 405],
  ["GET jobs?state=bogus", 400],
  ["GET events?limit=x", 400],
  ["GET events/?limit=0", 200],
  ["GET events/nothing", 404],
  ["GET jobs/a/b", 404],
  ["GET clients?limit=-1", 400],
  ["GET clients?clients=role=", 400],
  ["GET metrics/anything", 404],
  ["GET connect/client/web1/ssh", 405],
])("%s is %d, before there is an outbox and after", async (line, status) => {
  const { admin, send } = hub();
  expect((await admin(line)).status).toBe(status);
  await send("web3");
  expect((await admin(line)).status).toBe(status);
});

test("a scoped token is refused the operator's routes, and sees only its clients and its own events", async () => {
  const { admin, send } = hub();
  const caller = token("ci");
  const [theirs, own] = [(await send("web3")).json, (await send("web3", { caller })).json];
  for (const [line, status] of Object.entries({
    "GET metrics": 403,
    "GET history": 403,
    [`DELETE events/${theirs.id}`]: 404,
  }))
    expect([line, (await admin(line, { caller })).status]).toEqual([line, status]);
  expect((await admin("GET events", { caller })).json.events).toMatchObject([{ id: own.id, waitingFor: "web3" }]);
  expect((await admin("GET clients?limit=2", { caller })).json).toMatchObject({ connected: 2, absent: 1, matched: 3 });
});

test("an event is delivered, and a cancelled one that was never sent says so", async () => {
  const { admin, send } = hub();
  const [sent, queued] = [(await send("web1")).json, (await send("web3")).json];
  expect((await admin(`GET events/${sent.id}/reply`, { headers: "prefer:wait=5\n" })).json.name).toBe("web1");
  expect((await admin(`DELETE events/${queued.id}`)).json).toMatchObject({ state: "cancelled", delivery: "not-sent" });
});

test("an outbox that is locked for a while opens by itself, whatever its path says, and a damaged one is left", async () => {
  const dir = join(tempDir(), "newer-hub");
  mkdirSync(dir);
  const holder = new Database(join(dir, "outbox.server.db"));
  holder.run("BEGIN EXCLUSIVE");
  const damaged = tempDir();
  writeFileSync(join(damaged, "outbox.server.db"), "not a database".repeat(100));
  const hubs = [hub(dir), hub(damaged)];
  for (const { deferred } of hubs) await deferred.start();
  expect(hubs.map(({ deferred }) => deferred.figures.fault)).toEqual([
    expect.stringContaining("locked"),
    expect.stringContaining("damaged"),
  ]);
  holder.close();
  while (hubs[0].deferred.figures.fault) await Bun.sleep(20);
  expect((await hubs[1].send("web1")).status).toBe(503);
}, 10_000);
