import { cleanUp, seeded } from "../harness/process.ts";
import { checkCalls, checkLogs, checkVitals, settle, vitalsOf } from "./checker.ts";
import { checkDeployments, keepDeploying } from "./deployments.ts";
import { strike } from "./faults.ts";
import { drive } from "./traffic.ts";
import { startWorld } from "./world.ts";

const ACTS = 3;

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
 * Three acts of traffic and faults, each followed by a return to idle. The server is restarted only in the first,
 * warms up in the second, and must not have grown by the end of the third. Returns whether all checks held.
 */
export async function soak(seconds, seed, clientCount, clustered) {
  process.on("SIGINT", () => cleanUp().then(() => process.exit(130)));
  try {
    const world = await startWorld(clientCount, clustered);
    const [calls, counts, violations, vitals] = [[], {}, [], []];
    for (let act = 1; act <= ACTS; act++) {
      const diceFor = (who) => {
        const random = seeded(`${seed} ${act} ${who}`);
        return { random, pick: (items) => items[Math.floor(random() * items.length)] };
      };
      const deadline = performance.now() + (seconds * 1000) / ACTS;
      await Promise.all([
        drive(world, diceFor, deadline, calls),
        strike(world, diceFor("faults"), deadline, { restartServer: act === 1, counts }),
        keepDeploying(world, diceFor("deployments"), deadline, counts),
      ]);
      violations.push(...(await checkDeployments(world)), ...(await settle(world)));
      vitals.push(await vitalsOf(world));
      console.log(`Idle after act ${act}: ${JSON.stringify(vitals.at(-1))}`);
    }
    // A soak in which little got through has shown nothing.
    if (calls.filter(({ status }) => status === 200).length < calls.length / 5)
      violations.push(["most calls failed", ""]);
    const all = [violations, checkCalls(world, calls), checkLogs(world), checkVitals(vitals[1], vitals[2])].flat();
    report(calls, counts, all);
    return all.length === 0;
  } finally {
    await cleanUp();
  }
}
