import { cleanUp, seeded } from "../harness/process.ts";
import { Canaries } from "./canaries.ts";
import { checkCalls, checkLogs, checkVitals, settle, vitalsOf } from "./checker.ts";
import { checkDeployments, keepDeploying } from "./deployments.ts";
import { strike } from "./faults.ts";
import { drive } from "./traffic.ts";
import { startWorld } from "./world.ts";

/** A long run has more acts, so that growth can be told from noise. */
const ACTS = { least: 3, most: 8, seconds: 150 };

function outcomeOf({ kind, broken, accepted, lines, status, delivery }) {
  if (broken) return `${kind}: error to the caller`;
  if (kind === "deferred" || kind === "job") return `${kind}: ${accepted ? "accepted" : "refused"}`;
  return `${kind}: ${lines || status === 200 ? "ok" : delivery}`;
}

function report(calls, counts, violations) {
  const list = (entries) =>
    entries
      .sort()
      .map(([what, count]) => `  ${String(count).padStart(8)}  ${what}`)
      .join("\n");
  console.log(
    `${calls.length} calls:\n${list([...Map.groupBy(calls, outcomeOf)].map(([what, some]) => [what, some.length]))}`,
  );
  console.log(
    `${Object.values(counts).reduce((sum, count) => sum + count, 0)} faults:\n${list(Object.entries(counts))}`,
  );
  for (const [fault, cases] of Map.groupBy(violations, ([what]) => what))
    console.log(
      `VIOLATED, ${cases.length} times: ${fault}\n${cases
        .slice(0, 3)
        .map(([, detail]) => `  ${detail}`)
        .join("\n")}`,
    );
  if (!violations.length) console.log("The soak is clean.");
}

/**
 * Acts of traffic and faults, each followed by a return to idle. The server is restarted only in the first, warms up in
 * the second, and must not grow from then on. Returns whether all checks held.
 */
export async function soak(seconds, seed, clientCount, clustered) {
  process.on("SIGINT", () => cleanUp().then(() => process.exit(130)));
  try {
    const world = Object.assign(await startWorld(clientCount, clustered), { struck: [] });
    const acts = Math.min(Math.max(Math.floor(seconds / ACTS.seconds), ACTS.least), ACTS.most);
    const canaries = new Canaries(world);
    const [calls, counts, violations, vitals] = [[], {}, [], []];
    for (let act = 1; act <= acts; act++) {
      const diceFor = (who) => {
        const random = seeded(`${seed} ${act} ${who}`);
        return { random, pick: (items) => items[Math.floor(random() * items.length)] };
      };
      const deadline = performance.now() + (seconds * 1000) / acts;
      await Promise.all([
        drive(world, diceFor, deadline, calls),
        strike(world, diceFor("faults"), deadline, { restartServer: act === 1, counts }),
        keepDeploying(world, diceFor("deployments"), deadline, counts),
        canaries.keepTrying(diceFor("canaries"), deadline, counts),
      ]);
      violations.push(...(await checkDeployments(world)), ...(await canaries.check()), ...(await settle(world)));
      vitals.push(await vitalsOf(world));
      console.log(`Idle after act ${act}: ${JSON.stringify(vitals.at(-1))}`);
    }
    // A soak in which little got through has shown nothing.
    if (calls.filter(({ status }) => status === 200).length < calls.length / 5)
      violations.push(["most calls failed", ""]);
    const all = [violations, checkCalls(world, calls), checkLogs(world), checkVitals(vitals.slice(1))].flat();
    report(calls, counts, all);
    return all.length === 0;
  } finally {
    await cleanUp();
  }
}
