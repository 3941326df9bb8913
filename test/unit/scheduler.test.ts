import { afterEach, expect, jest, setSystemTime, test } from "bun:test";
import { jsonReply } from "../../src/event/failure.ts";
import { Scheduler } from "../../src/handlers/app/scheduler.ts";
import { configureLog } from "../../src/telemetry/log.ts";
import { seeded } from "../harness/process.ts";

configureLog({ logLevel: "silent" });

const MINUTE = 60_000;

afterEach(() => {
  jest.useRealTimers();
  setSystemTime();
});

/** A host with one schedule, whose clock and power the test holds. */
function hostAt(start, cron) {
  jest.useFakeTimers();
  let now = Date.parse(start);
  let stored = null;
  let scheduler;
  const host = {
    runs: [],
    /** A run lasts until this resolves. */
    gate: undefined,
    status: () => scheduler.statuses[0],
    switchOn() {
      setSystemTime(now);
      const store = {
        read: () => stored,
        async write(text) {
          if (own === scheduler) stored = text;
        },
      };
      async function route() {
        host.runs.push(new Date(now).toISOString().slice(5, 16));
        await host.gate;
        return jsonReply({});
      }
      const own = new Scheduler(store, route, () => {});
      scheduler = own;
      own.use([{ name: "post_close", schedule: { cron, tz: "Europe/Berlin" } }]);
    },
    switchOff() {
      void scheduler.stop();
      scheduler = undefined;
    },
    async pass(minutes, step = 10) {
      for (let passed = 0; passed < minutes; passed += step) {
        now += step * MINUTE;
        setSystemTime(now);
        scheduler?.look();
        for (let turn = 0; turn < 30; turn++) await Promise.resolve();
      }
    },
  };
  host.switchOn();
  return host;
}

test.each([
  ["a time that spring skips runs an hour later", "2027-03-27T12:00Z", "30 2 * * *", ["03-28T01:30", "03-29T00:30"]],
  ["a time that autumn repeats runs once", "2027-10-30T12:00Z", "30 2 * * *", ["10-31T00:30", "11-01T01:30"]],
])("%s", async (_, start, cron, runs) => {
  const host = hostAt(start, cron);
  await host.pass(48 * 60);
  expect(host.runs).toEqual(runs);
});

test.each(["2027-03-27T23:00Z", "2027-10-30T23:00Z"])(
  "a schedule for every hour goes by real time after %s",
  async (start) => {
    const host = hostAt(start, "*/30 * * * *");
    await host.pass(4 * 60);
    expect(host.runs).toHaveLength(8);
  },
);

test("a run that was cut short is unknown, and is not repeated", async () => {
  const host = hostAt("2027-06-01T23:00Z", "0 2 * * *");
  host.gate = new Promise(() => {});
  await host.pass(90);
  host.switchOff();
  host.switchOn();
  await host.pass(60);
  expect([host.runs, host.status().last.outcome]).toEqual([["06-02T00:00"], "unknown"]);
});

test("through power cuts and long runs, a run starts just when a time has passed since the last began", async () => {
  for (let seed = 1; seed <= 100; seed++) {
    const random = seeded(seed);
    const host = hostAt("2027-06-01T00:00Z", "0 * * * *");
    const model = { on: true, owed: false, running: undefined, runs: 0 };
    await host.pass(10);
    for (let step = 2; step < 100; step++) {
      if (random() < 0.1) {
        model.on ? host.switchOff() : host.switchOn();
        Object.assign(model, { on: !model.on, running: undefined });
      }
      if (model.running && random() < 0.15) {
        model.running.resolve();
        model.running = undefined;
        for (let turn = 0; turn < 30; turn++) await Promise.resolve();
      }
      model.owed ||= step % 6 === 0;
      if (model.on && model.owed && !model.running) {
        Object.assign(model, { owed: false, running: Promise.withResolvers(), runs: model.runs + 1 });
        host.gate = model.running.promise;
      }
      await host.pass(10);
      expect({ seed, step, runs: host.runs.length }).toEqual({ seed, step, runs: model.runs });
    }
    if (model.on) host.switchOff();
  }
});
