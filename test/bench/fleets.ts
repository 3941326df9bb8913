import { copyFileSync } from "node:fs";
import { join } from "node:path";
import { startNats, startServers } from "../harness/cluster.ts";
import { label, labelled } from "../harness/fleet.ts";
import { startClient, startPair, startServer } from "../harness/nodes.ts";
import { BINARY, eventually, spawn, tempDir } from "../harness/process.ts";
import { SWARM_SEED } from "../harness/swarm.ts";
import { compare, cpuSeconds, each, figure, goal, rate } from "./measure.ts";
import { SMALL_BYTES } from "./work.ts";

/** Most of what is resident is the binary's own pages, and how many of those are mapped depends on how it came into the cache. */
function freshCopy(binary) {
  const copy = join(tempDir(), "restpipe");
  copyFileSync(binary, copy);
  return { binary: copy };
}

async function startFleet(flags, count, options) {
  const server = await startServer(flags, options);
  await startClient(server, "web1", flags.slice(0, 4), options);
  const swarm = { serverDir: server.dir, dir: await server.issue(SWARM_SEED), port: server.port, count };
  const clients = spawn([process.execPath, join(import.meta.dir, "swarm-process.ts"), JSON.stringify(swarm)]);
  const full = async () => {
    for (let tries = 0; (await server.json("/_/status")).pipes <= count; tries++) {
      if (tries > 1200) throw new Error("The clients did not all connect.");
      await Bun.sleep(250);
    }
  };
  await full();
  await Bun.sleep(15_000);
  const before = cpuSeconds(server.process);
  await Bun.sleep(20_000);
  return {
    server,
    clients,
    full,
    cpu: ((cpuSeconds(server.process) - before) / 20) * 100,
    memory: server.process.memory() / 1e6,
  };
}

/** Times a request that has to try every client's labels, and that one of them fits. */
async function selectors(server, count) {
  await label(server, "swarm*", "role=web", "env=test");
  await labelled(server, "swarm00007", "env=prod");
  const timed = async (path) => {
    const started = performance.now();
    const { text } = await server.call(path);
    if (!text.includes("swarm00007") || text.includes("swarm00008"))
      throw new Error(`${path} answered ${text.slice(0, 200)}`);
    return performance.now() - started;
  };
  const paths = {
    "fan-out": "/client/role=web,env!=test/small",
    "any:": "/client/any:role=web,env!=test/small",
    "/_/targets": "/_/targets?noun=a&clients=env=prod",
  };
  const times = await compare(`A selector over ${figure(count)} clients, ms`, each(paths, timed));
  goal("the slowest, ms", Math.max(...Object.values(times)), "at most", 20);
}

async function fleet({ flags, ours, releasedBinary }, count, nats) {
  const old = nats ? undefined : await startFleet(flags, count, freshCopy(releasedBinary));
  await Promise.all([old?.server.kill(), old?.clients.kill()]);
  const natsBefore = nats?.nodes[0].process.memory();
  const { server, full, cpu, memory } = await startFleet([...flags, ...(nats?.flags ?? [])], count, freshCopy(BINARY));
  const title = `Small calls/s beside ${figure(count)} idle clients${nats ? ", in a cluster" : ""}`;
  await compare(
    title,
    each({ "beside them": `${server.url}/client/web1`, "one client": ours }, (url) =>
      rate(`${url}/small`, SMALL_BYTES),
    ),
  );
  if ((await server.metric("pipes_opened_total")) !== count + 1) throw new Error("Some clients lost their pipes.");
  console.log(`       server memory: ${figure(memory)} MB${old ? `, and the release's ${figure(old.memory)} MB` : ""}`);
  if (nats) console.log(`       NATS grew by ${figure((nats.nodes[0].process.memory() - natsBefore) / 1e6)} MB`);
  else goal("memory against the release", memory / old.memory, "at most", 1.1);
  goal("server CPU, % of a core", cpu, "at most", 15);
  await server.kill("SIGTERM");
  const started = performance.now();
  await server.start();
  await full();
  goal("seconds until all are back after a restart", (performance.now() - started) / 1000, "at most", 60);
  if (!nats) await selectors(server, count);
}

/** The parts of the benchmark that are about what nodes cost at rest, and about many of them. */
export const FLEETS = {
  async idle({ flags, releasedBinary }) {
    const pairs = [
      await startPair(flags.slice(2), freshCopy(BINARY)),
      await startPair(flags.slice(2), freshCopy(releasedBinary)),
    ];
    for (const { server } of pairs) {
      // The first run makes the CA, which every later one finds.
      await server.kill("SIGTERM");
      await server.start();
    }
    await Bun.sleep(15_000);
    console.log("\nAn idle node");
    for (const role of ["server", "client"]) {
      const [now, released] = pairs.map((pair) => pair[role].process.memory() / 1e6);
      goal(
        `the ${role}'s ${figure(now)} MB against the release's ${figure(released)} MB`,
        now / released,
        "at most",
        1.1,
      );
    }
  },

  async failover({ flags }) {
    console.log("\nSeconds until a dead server's client is reachable through another");
    for (const [how, signal] of Object.entries({ killed: "SIGKILL", "gone silent": "SIGSTOP" })) {
      const [dying, other] = await startServers(2, [...(await startNats()).flags, ...flags]);
      await startClient(dying, "web1", [...flags, "--server", other.address]);
      const impatient = { headers: { "x-event-timeout": "0.2" } };
      const reached = () => eventually(async () => (await other.call("/client/web1/small", impatient)).status === 200);
      await reached();
      dying.process.signal(signal);
      const started = performance.now();
      await reached();
      goal(how, (performance.now() - started) / 1000, "at most", 15);
    }
  },

  fleet: (bench) => fleet(bench, 10_000),
  "cluster-fleet": async (bench) => fleet(bench, 10_000, await startNats()),
};
