import { join } from "node:path";
import { makeKey } from "../harness/deploy.ts";
import { startServer } from "../harness/nodes.ts";
import { eventually, spawn } from "../harness/process.ts";
import { rotator } from "../harness/rotation.ts";
import { SWARM_SEED } from "../harness/swarm.ts";
import { figure, goal } from "./measure.ts";

const HOSTS = 1000;
const CALLERS = 8;

/** The part of the benchmark that is about changing a fleet's CA. */
export const ROTATION = {
  async rotation() {
    const [server, key] = [await startServer(), await makeKey()];
    const dir = await server.issue(SWARM_SEED);
    const swarm = { serverDir: server.dir, dir, port: server.port, count: HOSTS, trusted: key.publicKey };
    spawn([process.execPath, join(import.meta.dir, "rotating-swarm.ts"), JSON.stringify(swarm)]);
    await eventually(async () => (await server.metric("pipes")) === HOSTS || Bun.sleep(500), "the swarm", 120_000);

    const tally = { calls: 0, failed: 0, longestMs: 0, going: true };
    const callers = Array.from({ length: CALLERS }, async () => {
      for (; tally.going; await Bun.sleep(10)) {
        const name = `swarm${String(Math.floor(Math.random() * HOSTS)).padStart(5, "0")}`;
        const started = performance.now();
        const { json } = await server.call(`/client/${name}/name`);
        tally.calls++;
        tally.failed += Number(json !== name);
        tally.longestMs = Math.max(tally.longestMs, performance.now() - started);
      }
    });
    const ca = rotator(server, key);
    const timed = async (step, words) => {
      const started = performance.now();
      const output = await step();
      if (!output.includes(`${HOSTS + 1} ${words}`)) throw new Error(output);
      return (performance.now() - started) / 1000;
    };
    console.log(`\nA new CA for ${figure(HOSTS)} connected hosts`);
    goal("seconds until all have moved", await timed(ca.begin, "have moved"), "at most", 120);
    const finishing = await timed(() => ca.run("--finish"), "trust only the new CA");
    tally.going = false;
    await Promise.all(callers);
    console.log(`       all trust only the new CA after ${figure(finishing)} s more`);
    console.log(`       the longest of ${figure(tally.calls)} calls meanwhile took ${figure(tally.longestMs)} ms`);
    goal("calls that failed", tally.failed, "at most", 0);
  },
};
