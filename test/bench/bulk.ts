import { startNats, startServers } from "../harness/cluster.ts";
import { startLink } from "../harness/link.ts";
import { startClient, startPair, startServer } from "../harness/nodes.ts";
import { eventually, freePort } from "../harness/process.ts";
import { compare, download, each, goal, guard, ROUNDS, rate, under, wrk } from "./measure.ts";
import { BIG_BYTES, MEDIUM_BYTES, SMALL_BYTES, TENTH_BYTES } from "./work.ts";

const big = (url) => download(`${url}/big`, BIG_BYTES);
const tenth = (url) => download(`${url}/files/tenth`, TENTH_BYTES);
const small = (url) => rate(`${url}/small`, SMALL_BYTES);

async function startCluster({ flags, mounts }) {
  const [near, far] = await startServers(2, [...(await startNats()).flags, ...flags]);
  await startClient(near, "web1", [...flags, ...mounts]);
  await eventually(async () => (await far.call("/client/web1/small")).status === 200);
  return { near: `${near.url}/client/web1`, far: `${far.url}/client/web1` };
}

/** The parts of the benchmark that are about large bodies, and about longer ways. */
export const BULK = {
  async big({ builds, ours, site, port, pairs, ssh }) {
    const urls = {
      ...under({ ...builds("ours"), ...pairs }, "/app"),
      site,
      "TCP port": port,
      "--files": `${ours}/files`,
      "ssh -R": ssh,
    };
    const speeds = await compare("1 GiB from one app through --forward, MB/s", each(urls, big), Math.min(ROUNDS, 9));
    guard("a large body", speeds);
    goal("against ssh -R", speeds.ratio("restpipe", "ssh -R"), "at least", 1);
    goal("against nginx", speeds.ratio("restpipe", "nginx"), "at least", 0.9);
  },

  async replies({ ours, pairs }) {
    const speed = async ([url, size]) => ((await rate(url, size)) * size) / 1e6;
    const sizes = {
      "640 KiB": [`${ours}/tenfold`, 10 * MEDIUM_BYTES],
      "64 KiB": [`${ours}/medium`, MEDIUM_BYTES],
      "64 KiB, nginx": [`${pairs.nginx}/medium`, MEDIUM_BYTES],
    };
    const speeds = await compare("MB/s in a handler's replies, 64 connections", each(sizes, speed));
    goal("640 KiB against 64 KiB", speeds["640 KiB"] / speeds["64 KiB"], "at least", 0.9);
  },

  async distant({ flags, mounts }) {
    const { server } = await startPair([...flags, ...mounts], { through: (port) => startLink(port, { delayMs: 50 }) });
    const { restpipe } = await compare(
      "One 107 MB stream at a round trip of 100 ms, MB/s",
      { restpipe: () => tenth(`${server.url}/client/web1`) },
      3,
    );
    goal("MB/s", restpipe, "at least", 20);
  },

  async websocket({ flags, mounts, ours }) {
    const ws = freePort();
    const server = await startServer([...flags, "--listen-ws", ws]);
    await startClient(server, "web1", [...flags, ...mounts, "--server", `ws://127.0.0.1:${ws}`], { via: null });
    const urls = { WebSocket: `${server.url}/client/web1`, "plain TLS": ours };
    for (const [title, measure] of [
      ["small calls/s", small],
      ["1 GiB file, MB/s", (url) => big(`${url}/files`)],
    ]) {
      const results = await compare(`The pipe over a WebSocket: ${title}`, each(urls, measure));
      goal("against plain TLS", results.WebSocket / results["plain TLS"], "at least", 0.5);
    }
  },

  async cluster(bench) {
    const { near, far } = await startCluster(bench);
    const urls = { "through another server": far, local: near };
    await compare("Cluster: small calls/s, 64 connections", each(urls, small));
    await compare(
      "Cluster: median latency in µs",
      each(urls, async (url) => (await wrk(`${url}/small`, SMALL_BYTES, { connections: 1 })).median),
    );
    await compare("Cluster: 107 MB file, MB/s", each(urls, tenth));
  },
};
