import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { makeKey, operator } from "../harness/deploy.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import { eventually, mustRestpipe, spawn, startRestpipe } from "../harness/process.ts";
import { SWARM_SEED } from "../harness/swarm.ts";
import { compare, each, figure, goal, rate } from "./measure.ts";
import { startProber } from "./stalls.ts";
import { SMALL_BYTES } from "./work.ts";

const FOLLOWED = 300;
const QUOTA_BYTES = 8 * 2 ** 20;
const FLOODER = `export async function get_flood(ctx, post, seconds, perSecond, width) {
  const end = Date.now() + seconds * 1000;
  let count = 0;
  for (const start = Date.now(); Date.now() < end; await Bun.sleep(1)) {
    const due = Math.min(count + 2000, ((Date.now() - start) * perSecond) / 1000);
    while (count < due) console.log(("sale " + count++).padEnd(width, "."));
  }
  return count;
}`;

function storedBytes({ dir }) {
  const log = join(dir, "restpipe.client.log");
  return readdirSync(log).reduce(
    (sum, name) => sum + (statSync(join(log, name), { throwIfNoEntry: false })?.size ?? 0),
    0,
  );
}

async function cost(flags) {
  const start = async (more) => {
    const server = await startServer([...flags, ...more]);
    await startClient(server, "web1", [...flags, ...more]);
    return `${server.url}/client/web1/small`;
  };
  const urls = { kept: await start([]), "--log-keep 0": await start(["--log-keep", "0"]) };
  const figures = await compare(
    "Small calls/s with a log",
    each(urls, (url) => rate(url, SMALL_BYTES)),
  );
  goal("against none", figures.ratio("kept", "--log-keep 0"), "at least", 0.97);
}

async function floodAndSearch(flags) {
  const [server, key] = [await startServer(flags), await makeKey()];
  const client = await startClient(server, "web1", [...flags, ...key.trust]);
  await operator(server, key).deploy("shop", FLOODER, "--to", "web1");
  const { prober, longest } = startProber(server);
  await Bun.sleep(3000);
  await longest();
  const before = client.process.memory();
  const lines = await server.json("/client/web1/flood//20/100000/100");
  if (!Number.isInteger(lines)) throw new Error(JSON.stringify(lines));
  console.log(`\nAn app that tries to print 100,000 lines a second for 20 s, and is slowed to ${figure(lines / 20)}`);
  console.log(`       the longest call waited ${figure(await longest())} ms`);
  console.log(`       the node's peak memory grew by ${figure((client.process.memory("VmHWM") - before) / 1e6)} MB`);
  goal("MiB on its disk", storedBytes(client) / 2 ** 20, "at most", QUOTA_BYTES / 2 ** 20);

  while (storedBytes(client) < 0.7 * QUOTA_BYTES) await server.call("/client/web1/flood//5/1000/100");
  await longest();
  const started = performance.now();
  await mustRestpipe(["logs", "web1", "--grep", "no such text", "--dir", server.dir]);
  console.log(`\n--grep over ${figure(storedBytes(client) / 2 ** 20)} MiB`);
  goal("seconds", (performance.now() - started) / 1000, "at most", 1);
  goal("the longest call beside it, ms", await longest(), "at most", 50);
  prober.kill();
}

async function following(flags) {
  const server = await startServer(flags);
  const swarm = { serverDir: server.dir, dir: await server.issue(SWARM_SEED), port: server.port, count: FOLLOWED };
  spawn([process.execPath, join(import.meta.dir, "logging-swarm.ts"), JSON.stringify(swarm)]);
  await eventually(async () => (await server.metric("pipes")) === FOLLOWED);
  await Bun.sleep(5000);
  const before = server.process.memory();
  const follower = startRestpipe(["logs", "swarm*", "--follow", "--dir", server.dir]);
  await Bun.sleep(30_000);
  const heard = follower.stdout.match(/swarm\d+(?= .*A sale)/g) ?? [];
  if (new Set(heard).size !== FOLLOWED) throw new Error(`Only ${new Set(heard).size} hosts were heard.`);
  console.log(`\nFollowing ${FOLLOWED} hosts, ${figure(heard.length / 30)} lines a second`);
  goal("MB that the hub's peak has grown", (server.process.memory("VmHWM") - before) / 1e6, "at most", 50);
}

/** The part of the benchmark that is about the log that a node keeps. */
export const LOGS = {
  async logs({ flags }) {
    await cost(flags);
    await floodAndSearch(flags);
    await following(flags);
  },
};
