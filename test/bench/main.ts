import { closeSync, openSync, writeSync } from "node:fs";
import { cpus } from "node:os";
import { join } from "node:path";
import { startNats, startServers } from "../harness/cluster.ts";
import { randomBytes } from "../harness/http.ts";
import { startLink } from "../harness/link.ts";
import { later, startClient, startPair, startServer } from "../harness/nodes.ts";
import { cleanUp, eventually, mark, mustRestpipe, spawn, tempDir } from "../harness/process.ts";
import { buildRelease } from "../harness/released.ts";
import { SWARM_SEED } from "../harness/swarm.ts";
import { compare, cpuSeconds, download, figure, MANY_ROUNDS, missed, must, ROUNDS, SECONDS, wrk } from "./measure.ts";
import { startApp, startHaproxyPair, startNginxPair, startSshTunnel } from "./peers.ts";
import { BIG_BYTES, MEDIUM_BYTES, SMALL_TEXT } from "./work.ts";

const PACKAGES = {
  wrk: "wrk",
  curl: "curl",
  nginx: "nginx-light",
  haproxy: "haproxy",
  sshd: "openssh-server",
  "nats-server": "nats-server",
};
const SMALL = SMALL_TEXT.length;
const [DOWN, UP] = ["restpipe, server to client", "restpipe, client to server"];

const RELEASE = "the release";

function makeFiles() {
  const dir = tempDir({ medium: Buffer.alloc(MEDIUM_BYTES, "x"), tenth: randomBytes(Math.round(BIG_BYTES / 10)) });
  const [file, block] = [openSync(join(dir, "big"), "w"), randomBytes(2 ** 20)];
  for (let size = 0; size < BIG_BYTES; size += block.length) writeSync(file, block);
  closeSync(file);
  return dir;
}

async function setUp() {
  const files = makeFiles();
  const statsd = await Bun.udpSocket({ hostname: "127.0.0.1", socket: { data() {} } });
  const app = await startApp(files);
  const flags = ["--handler", join(import.meta.dir, "handler.ts"), "--statsd", `127.0.0.1:${statsd.port}`];
  const mounts = ["--files", `files=${files}`, "--forward", `app=${app}`];
  const { server, client } = await startPair([...flags, ...mounts]);
  const released = await startPair([...flags, ...mounts], { binary: (await buildRelease()).binary });
  const urls = {
    [DOWN]: `${server.url}/client/web1`,
    [UP]: `${client.url}/server`,
    [RELEASE]: `${released.server.url}/client/web1`,
    nginx: await startNginxPair(server.dir, client.dir, files),
    HAProxy: await startHaproxyPair(server.dir, client.dir),
    "ssh -R": await startSshTunnel(app),
    "Bun.serve alone": app,
  };
  /** The same measurement for each contestant but those named. */
  const each = (measure, ...without) =>
    Object.fromEntries(
      Object.entries(urls).flatMap(([name, url]) => (without.includes(name) ? [] : [[name, () => measure(url, name)]])),
    );
  return { flags, mounts, urls, each };
}

const rate = async (...args) => (await wrk(...args)).rate;
const latency = async (url) => (await wrk(`${url}/small`, SMALL, { connections: 1 })).median;
const worse = (results, pick = Math.min) => pick(results[DOWN], results[UP]);

async function fleet({ flags }, count, nats) {
  const server = await startServer([...flags, ...(nats?.flags ?? [])]);
  const natsBefore = nats?.nodes[0].process.memory();
  const lone = await startPair(flags);
  await startClient(server, "web1", flags);
  const swarm = { serverDir: server.dir, dir: await server.issue(SWARM_SEED), port: server.port, count };
  spawn([process.execPath, join(import.meta.dir, "fleet.ts"), JSON.stringify(swarm)]);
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
  const idle = { cpu: ((cpuSeconds(server.process) - before) / 20) * 100, memory: server.process.memory() / 1e6 };
  const rates = await compare(`Small calls/s beside ${figure(count)} idle clients${nats ? ", in a cluster" : ""}`, {
    "beside them": () => rate(`${server.url}/client/web1/small`, SMALL),
    "one client": () => rate(`${lone.server.url}/client/web1/small`, SMALL),
  });
  if ((await server.metric("pipes_opened_total")) !== count + 1) throw new Error("Some clients lost their pipes.");
  if (nats) console.log(`       NATS grew by ${figure((nats.nodes[0].process.memory() - natsBefore) / 1e6)} MB`);
  await server.kill("SIGTERM");
  const started = performance.now();
  await server.start();
  await full();
  must("server memory, MB", idle.memory, "at most", 400);
  must("server CPU, % of a core", idle.cpu, "at most", 15);
  must("calls/s against one client's", rates["beside them"] / rates["one client"], "at least", 0.85);
  must("seconds until all are back after a restart", (performance.now() - started) / 1000, "at most", 60);
}

const PARTS = {
  async small({ each }) {
    const results = await compare(
      "Small calls/s, 64 connections",
      each((url) => rate(`${url}/small`, SMALL)),
      MANY_ROUNDS,
    );
    for (const peer of ["nginx", "ssh -R"])
      must(`slower direction against ${peer}`, worse(results) / results[peer], "at least", 1.5);
  },

  async latency({ each }) {
    const results = await compare("Median latency in µs, 1 connection", each(latency), MANY_ROUNDS);
    must("slower direction against nginx", worse(results, Math.max) / results.nginx, "at most", 1.25);
  },

  async medium({ each }) {
    const results = await compare(
      "64 KiB replies/s, 64 connections",
      each((url) => rate(`${url}/medium`, MEDIUM_BYTES), "HAProxy"),
    );
    must("slower direction against nginx", worse(results) / results.nginx, "at least", 0.8);
  },

  async big({ each }) {
    const measure = (url, name) => download(`${url}${name.startsWith("restpipe") ? "/files" : ""}/big`, BIG_BYTES);
    const results = await compare("1 GiB file, MB/s", each(measure, "HAProxy"));
    must("slower direction against ssh -R", worse(results) / results["ssh -R"], "at least", 1);
  },

  async forward({ urls }) {
    await compare("Small calls/s to a local service, 64 connections", {
      "restpipe --forward": () => rate(`${urls[DOWN]}/app/small`, SMALL),
      "ssh -R": () => rate(`${urls["ssh -R"]}/small`, SMALL),
    });
  },

  async mixed({ urls }) {
    const p99 = async (url) => (await wrk(`${url}/small`, SMALL, { connections: 1 })).p99;
    const beside = async (url, big) => {
      let measuring = true;
      const bulk = (async () => {
        while (measuring) await download(url + big, BIG_BYTES);
      })();
      const measured = await p99(url);
      measuring = false;
      await bulk;
      return measured;
    };
    const results = await compare("Small calls beside a bulk stream, µs", {
      "restpipe, p99": () => beside(urls[DOWN], "/files/big"),
      "restpipe, idle median": () => latency(urls[DOWN]),
      "restpipe, p99 with no stream": () => p99(urls[DOWN]),
      "nginx, p99": () => beside(urls.nginx, "/big"),
      "nginx, p99 with no stream": () => p99(urls.nginx),
      "ssh -R, p99": () => beside(urls["ssh -R"], "/big"),
    });
    must("p99 against the idle median", results["restpipe, p99"] / results["restpipe, idle median"], "at most", 20);
  },

  async distant({ flags, mounts }) {
    const { server } = await startPair([...flags, ...mounts], { through: (port) => startLink(port, { delayMs: 50 }) });
    const { restpipe } = await compare("One 107 MB stream at a round trip of 100 ms, MB/s", {
      restpipe: () => download(`${server.url}/client/web1/files/tenth`, Math.round(BIG_BYTES / 10)),
    });
    must("MB/s", restpipe, "at least", 20);
  },

  async tenfold({ urls }) {
    const url = urls[DOWN];
    await compare("Ten times the connections, calls/s", {
      "640 connections": () => rate(`${url}/small`, SMALL, { connections: 640 }),
      "64 connections": () => rate(`${url}/small`, SMALL),
    });
    await compare("Ten times the body, MB/s", {
      "640 KiB replies": async () => ((await rate(`${url}/tenfold`, 10 * MEDIUM_BYTES)) * 10 * MEDIUM_BYTES) / 1e6,
      "64 KiB replies": async () => ((await rate(`${url}/medium`, MEDIUM_BYTES)) * MEDIUM_BYTES) / 1e6,
      "1 GiB file": () => download(`${url}/files/big`, BIG_BYTES),
      "107 MB file": () => download(`${url}/files/tenth`, Math.round(BIG_BYTES / 10)),
    });
  },

  async deferred({ flags }) {
    const { server } = await startPair(flags);
    const size = (await server.call("/client/web1/small", later({}))).text.length;
    const options = { status: 202, header: "Prefer: respond-async" };
    const { accepted } = await compare("Deferred events/s, 64 connections, while they are being delivered", {
      accepted: () => rate(`${server.url}/client/web1/small`, size, options),
    });
    must("events/s", accepted, "at least", 2000);
    const depth = await server.metric("outbox_events");
    await Bun.sleep(SECONDS * 1000);
    console.log(
      `       delivered to one client, in order: ${figure((depth - (await server.metric("outbox_events"))) / SECONDS)}/s`,
    );
  },

  async cluster({ flags, mounts }) {
    const [near, far] = await startServers(2, [...(await startNats()).flags, ...flags]);
    await startClient(near, "web1", [...flags, ...mounts]);
    await eventually(async () => (await far.call("/client/web1/small")).status === 200);
    const both = (measure) => ({
      "through another server": () => measure(`${far.url}/client/web1`),
      local: () => measure(`${near.url}/client/web1`),
    });
    await compare(
      "Cluster: small calls/s, 64 connections",
      both((url) => rate(`${url}/small`, SMALL)),
    );
    await compare("Cluster: median latency in µs", both(latency));
    await compare(
      "Cluster: 107 MB file, MB/s",
      both((url) => download(`${url}/files/tenth`, Math.round(BIG_BYTES / 10))),
    );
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
      must(how, (performance.now() - started) / 1000, "at most", 15);
    }
  },

  async idle({ flags }) {
    const { server, client } = await startPair(flags.slice(2));
    // The first run makes the CA, which every later one finds.
    await server.kill("SIGTERM");
    await server.start();
    await Bun.sleep(15_000);
    const { ms } = await compare("--version", {
      async ms(started = performance.now()) {
        await mustRestpipe(["--version"]);
        return performance.now() - started;
      },
    });
    must("ms", ms, "at most", 100);
    must("idle server, MB", server.process.memory() / 1e6, "at most", 70);
    must("idle client, MB", client.process.memory() / 1e6, "at most", 70);
  },

  thousand: (bench) => fleet(bench, 1000),
  fleet: (bench) => fleet(bench, 10_000),
  "cluster-fleet": async (bench) => fleet(bench, 10_000, await startNats()),
};

const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(PARTS);
const absent = Object.entries(PACKAGES).flatMap(([name, from]) =>
  Bun.which(name, { PATH: `${process.env.PATH}:/usr/sbin` }) ? [] : from,
);
if (absent.length || chosen.some((name) => !PARTS[name])) {
  console.error(
    absent.length
      ? `Install the peers first: apt-get install ${absent.join(" ")}`
      : `The parts are: ${Object.keys(PARTS).join(", ")}`,
  );
  process.exit(2);
}
process.on("SIGINT", () => cleanUp().then(() => process.exit(130)));
try {
  console.log(`${cpus().length} x ${cpus()[0].model}. Median (and range) of ${ROUNDS} rounds of ${SECONDS} s.`);
  const bench = await setUp();
  for (const name of chosen) {
    const before = mark();
    await PARTS[name](bench);
    await cleanUp(before);
  }
} finally {
  await cleanUp();
}
console.log(missed.length ? `\n${missed.length} target(s) missed.` : "\nEvery target holds.");
process.exit(missed.length ? 1 : 0);
