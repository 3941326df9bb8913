import { expect, jest, test } from "bun:test";
import { ROOT } from "../harness/process.ts";
import { buildRelease, RELEASE_1_1 } from "../harness/released.ts";
import { play } from "../model/rollouts/history.ts";
import { silence, useFakeClock } from "../model/rollouts/quiet.ts";
import { serverLogic } from "../model/rollouts/server.ts";

// The model can fail: it finds these faults in the server of 1.1.0. The same histories are clean with today's.

const released = await serverLogic((await buildRelease(RELEASE_1_1)).tree);
const today = await serverLogic(ROOT);
const HISTORIES = 300;

const FAULTS = {
  "an upgrade by version that never comes to rest": {
    theme: { steps: ["upgrade", "wait"], kinds: ["good"], selectors: ["@version=1.1.*"] },
    promise: "arrives",
  },
  "a stop that lifts when its host lapses": {
    theme: { steps: ["deploy", "settle", "lapse"], kinds: ["kills"], selectors: ["*"] },
    promise: "stop",
    lastStep: "lapse",
  },
  "a rollback to a revision that mostly failed": {
    theme: { steps: ["deploy", "deploy", "settle", "roll back"], kinds: ["good", "patchy"], selectors: ["*"] },
    promise: "rollback",
  },
  "an old revision for the hosts that join after a broken one": {
    theme: { steps: ["deploy", "settle", "settle", "join"], kinds: ["good"], selectors: ["*"] },
    promise: "newcomer",
  },
};

useFakeClock();

test.each(Object.keys(FAULTS))("the model finds %s", async (fault) => {
  const { theme, promise, lastStep = "" } = FAULTS[fault];
  for (const { log } of [released, today]) silence(log);
  let found;
  for (let seed = 1; seed <= HISTORIES && !found; seed++) {
    const { faults, story } = await play(seed, released, theme);
    if (faults[0]?.promise === promise && story.at(-1).startsWith(lastStep)) found = seed;
    jest.clearAllMocks();
  }
  expect(found).toBeNumber();
  expect((await play(found, today, theme)).faults).toEqual([]);
});
