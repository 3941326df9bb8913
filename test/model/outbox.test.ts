import { afterEach, beforeEach, expect, jest, test } from "bun:test";
import { mkdtempSync, rmSync } from "node:fs";
import { join } from "node:path";
import * as fc from "fast-check";
import { configureLog } from "../../src/telemetry/log.ts";
import { tempDir } from "../harness/scratch.ts";
import { HOSTS, quiet, SECONDS, World } from "./world.ts";

// MODEL_SEED and MODEL_RUNS choose other, and more, histories.
const [seed, numRuns] = [Number(process.env.MODEL_SEED ?? 1), Number(process.env.MODEL_RUNS ?? 60)];
const TTL = { short: 15, long: 200 };

const command = (name, shape, run) =>
  fc.record(shape).map((given) => ({
    check: () => true,
    toString: () => `${name} ${JSON.stringify(given)}`,
    async run(model, world) {
      await run(given, world, model);
      await quiet();
      await model.check(world, model);
      if (model.faults.length) throw new Error(model.faults.join("\n"));
    },
  }));

const host = fc.constantFrom(...HOSTS);
const sending = { ttl: fc.constantFrom(TTL.long, TTL.long, TTL.short), scoped: fc.boolean() };
const nth = (items, at) => [...items].at(-1 - (at % (items.size || 1)));

async function accept(world, model, target, { ttl, scoped, batch, maxFailures }) {
  const token = scoped ? world.token : undefined;
  const { status, json } = await world.defer(target, { ttl, token, rollout: batch && { batch, maxFailures } });
  if (status !== 202) return;
  if (json.job) model.jobs.set(json.job.id, { batch, size: json.events.length });
  for (const { id } of json.events ?? [json])
    model.events.set(id, {
      job: json.job?.id,
      token: token?.id,
      order: HOSTS.includes(target) ? model.events.size : undefined,
    });
}

const acceptJob = command(
  "accept a job",
  { ...sending, batch: fc.constantFrom(1, 1, 2), maxFailures: fc.constantFrom(undefined, 0, 1) },
  (given, world, model) => accept(world, model, "role=web", given),
);
const connect = command("connect", { host }, ({ host }, world) => world.connect(host));

const COMMANDS = [
  acceptJob,
  acceptJob,
  command("accept", { ...sending, target: fc.constantFrom(...HOSTS, "any:role=web") }, (given, world, model) =>
    accept(world, model, given.target, given),
  ),
  command(
    "accept a backlog",
    { host, count: fc.integer({ min: 2, max: 12 }) },
    async ({ host, count }, world, model) => {
      await Promise.all(Array.from({ length: count }, () => accept(world, model, host, { ttl: TTL.long })));
    },
  ),
  command("finish several", { host, count: fc.integer({ min: 2, max: 6 }) }, async ({ host, count }, world) => {
    for (let n = 0; n < count; n++) await Promise.resolve(world.finish(host, true)).then(quiet);
  }),
  command("finish", { host, ok: fc.boolean() }, ({ host, ok }, world) => world.finish(host, ok)),
  connect,
  command("connect all", {}, (_, world) => HOSTS.map((name) => world.connect(name))),
  command("cut", { host }, ({ host }, world) => world.cut(host)),
  command("crash", { host }, ({ host }, world) => world.crashHost(host)),
  command("crash the hub", {}, (_, world) => world.crashHub()),
  command("revoke", { host, revoked: fc.boolean() }, ({ host, revoked }, world) => world.revokeHost(host, revoked)),
  command("revoke the token", {}, (_, world, { events }) => {
    for (const event of events.values()) event.withdrawn ||= event.token === world.token.id;
    world.revokeToken();
  }),
  command("relabel", { host, role: fc.constantFrom("web", "db") }, ({ host, role }, world) =>
    world.relabel(host, role),
  ),
  command("cancel a job", { at: fc.nat(2) }, async ({ at }, world, { jobs, events }) => {
    const id = nth(new Set(jobs.keys()), at);
    if (id && (await world.admin("delete", `jobs/${id}`)).status === 200)
      for (const event of events.values()) event.withdrawn ||= event.job === id;
  }),
  command("cancel an event", { at: fc.nat(5) }, async ({ at }, world, { events }) => {
    const id = nth(new Set(events.keys()), at);
    if (!id) return;
    const cancelled = world.admin("delete", `events/${id}`).then(({ status }) => {
      events.get(id).withdrawn ||= status === 200;
    });
    // An event in a window is cancelled once its receiver has handed it back.
    for (await quiet(); Bun.peek.status(cancelled) === "pending"; ) await world.pass(0.3, 0.3);
  }),
  command("resume", { at: fc.nat(2) }, ({ at }, world, { jobs }) =>
    world.admin("post", `jobs/${nth(new Set(jobs.keys()), at)}/resume`),
  ),
  command("wait", { seconds: fc.constantFrom(0.1, 1, 6, SECONDS.timeout + 12) }, ({ seconds }, world) =>
    world.pass(seconds, Math.min(seconds, 1)),
  ),
];

/** Each is judged against the record of what ran. `start` sees every handler start, and `check` every state. */
const PROMISES = {
  "an event that is not-sent never ran, and one that succeeded did": {
    async check(world, { events, faults }) {
      for (const id of events.keys()) {
        const runs = world.runs.filter((run) => run.id === id);
        const { status, delivery, json } = await world.admin("get", `events/${id}/reply`);
        if (delivery === "not-sent" && status !== 404 && runs.length) faults.push(`${id} ran, and is not-sent`);
        if (status === 200 && (json !== id || !runs.some(({ answered }) => answered))) faults.push(`${id} never ran`);
      }
    },
  },
  "nothing starts after a cancel or a token's revocation, nor on a second client, nor again once it has answered": {
    start({ id, host }, { runs }, { events, faults }) {
      if (events.get(id)?.withdrawn) faults.push(`${id} started on ${host} after its cancel`);
      if (runs.some((run) => run.id === id && (run.answered || run.host !== host))) faults.push(`${id} ran twice`);
    },
  },
  "the events for one host run one at a time and in order, also from a window": {
    start({ id, host }, { runs }, { events, faults }) {
      const { order } = events.get(id) ?? {};
      const others = runs.filter(
        (run) => run.host === host && run.id !== id && events.get(run.id)?.order !== undefined,
      );
      // An event that was cancelled or given up while it ran may still be running.
      const isOutOfTurn = (run) =>
        events.get(run.id).order > order ||
        (run.running && !events.get(run.id).withdrawn && !events.get(run.id).isOver);
      if (order !== undefined && others.some(isOutOfTurn)) faults.push(`${id} started out of its turn`);
    },
    async check(world, { events }) {
      for (const [id, event] of events) event.isOver ||= world.hub.outbox.value?.store.get(id)?.state === "expired";
    },
  },
  "no more of a job runs at once than its batch": {
    start({ id, host }, { runs }, { events, jobs, faults }) {
      const { job } = events.get(id) ?? {};
      const others = runs.filter((run) => run.running && events.get(run.id)?.job === job);
      if (job && others.length >= jobs.get(job).batch)
        faults.push(`${host} started while ${others.map((run) => run.host)} ran`);
    },
  },
  "a job's counts add up, and nothing of a revoked token waits to start": {
    async check(world, { jobs, events, faults }) {
      for (const [id, { size }] of jobs) {
        const { status, json } = await world.admin("get", `jobs/${id}`);
        if (status === 404) continue;
        const open = json.counts.queued + json.counts.delivering;
        const total = Object.values(json.counts).reduce((sum, count) => sum + count);
        if (total !== size || !open === !json.finishedAt || (json.state === "done" && open))
          faults.push(`the job does not add up: ${JSON.stringify(json)}`);
        for (const { id, state, attempts } of json.events)
          if (events.get(id).withdrawn && state === "queued" && !attempts) faults.push(`${id} is still queued`);
      }
    },
  },
  "space comes back, also while new jobs keep coming": {
    async end(world, model) {
      const old = [...model.jobs.keys()];
      await world.pass(TTL.long + 2 * SECONDS.timeout, 10);
      for (const name of HOSTS) world.revokeHost(name, false);
      world.relabel("h1", "web");
      // One that expires in every sweep.
      for (let turn = 0; turn < 4 * SECONDS.keep; turn++) {
        await world.defer("role=web", { ttl: 0.1, rollout: { batch: 1 } });
        await world.pass(0.5, 0.5);
      }
      for (const id of old) expect((await world.admin("get", `jobs/${id}`)).status).toBe(404);
      expect(world.rows().jobs).toBeLessThan(3 * SECONDS.keep);
      await world.pass(3 * SECONDS.keep, 5);
      expect(world.rows()).toEqual({ jobs: 0, events: 0, requests: 0, replies: 0 });
    },
    share: 0.05,
  },
};

beforeEach(() => {
  configureLog({ logLevel: "error" });
  jest.useFakeTimers();
});
afterEach(() => void jest.useRealTimers());

test.each(Object.keys(PROMISES))("%s", async (promise) => {
  const { start, check = () => {}, end, share = 1 } = PROMISES[promise];
  const root = tempDir();
  let runs = 0;
  const property = fc.asyncProperty(fc.commands(COMMANDS, { maxCommands: 40, size: "max" }), async (commands) => {
    const world = new World(mkdtempSync(join(root, "world-")));
    const model = { jobs: new Map(), events: new Map(), faults: [], check };
    world.onStart = (run) => start?.(run, world, model);
    try {
      await world.start();
      await fc.asyncModelRun(() => ({ model, real: world }), commands);
      await end?.(world, model);
      runs += world.runs.length;
    } finally {
      await world.stop();
      // The timer that all young calls share must have fired, or later calls would wait for it.
      jest.advanceTimersByTime(200);
      rmSync(world.dir, { recursive: true });
    }
  });
  await fc.assert(property, { seed, numRuns: Math.ceil(numRuns * share) });
  expect(runs).toBeGreaterThan(numRuns * share);
});
