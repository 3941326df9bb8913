import { expect, jest, test } from "bun:test";
import { join } from "node:path";
import { play } from "./rollouts/history.ts";
import { PROMISES } from "./rollouts/judge.ts";
import { silence, useFakeClock } from "./rollouts/quiet.ts";
import { serverLogic } from "./rollouts/server.ts";

// MODEL_SEED and MODEL_RUNS choose other, and more, histories.
const FIRST = Number(process.env.MODEL_SEED ?? 1);
const RUNS = Number(process.env.MODEL_RUNS ?? 600);

useFakeClock();

test(
  `in any history of deployments, upgrades and settings: ${Object.values(PROMISES).join("; ")}`,
  async () => {
    const logic = await serverLogic(join(import.meta.dir, "../.."));
    silence(logic.log);
    const totals = {};
    const failures = [];
    for (let seed = FIRST; seed < FIRST + RUNS && failures.length < 5; seed++) {
      const { faults, story, counts } = await play(seed, logic);
      if (faults.length) failures.push({ seed, broken: PROMISES[faults[0].promise], detail: faults[0].detail, story });
      for (const [what, count] of Object.entries(counts)) totals[what] = (totals[what] ?? 0) + count;
      jest.clearAllMocks();
    }
    expect(failures).toEqual([]);
    if (process.env.MODEL_RUNS) console.log(`${RUNS} histories:`, totals);
    else for (const count of Object.values(totals)) expect(count).toBeGreaterThan(RUNS / 10);
  },
  120_000 + RUNS * 500,
);

test.each([
  [3412, "a host that has failed an aborted canary, and has changed the fact that selects it"],
  [36_517, "new settings for a host whose revision is damaged, and is no longer on the server"],
  [42_426, "a new host that both the canary and the stable revision take down"],
  [73_916, "settings that fail on a host while it is fetching a damaged file again"],
  [13_415, "a host that lacks the stable upgrade, and has failed an aborted canary of it"],
])("the history %d comes to rest: %s", async (seed) => {
  const logic = await serverLogic(join(import.meta.dir, "../.."));
  silence(logic.log);
  expect((await play(seed, logic)).faults).toEqual([]);
});
