import { startLink } from "../harness/link.ts";
import { later, startClient, startPair, startServer } from "../harness/nodes.ts";
import { freePort, mustExec, tool } from "../harness/process.ts";
import { startProgram } from "../harness/programs.ts";
import { compare, download, each, figure, goal, guard, ROUNDS, rate, SECONDS, under, wrk } from "./measure.ts";
import { startSshTunnel } from "./peers.ts";
import { BIG_BYTES, SMALL_BYTES } from "./work.ts";

const small = (url) => rate(`${url}/small`, SMALL_BYTES);
const alone = (url) => wrk(`${url}/small`, SMALL_BYTES, { connections: 1 });

/** The parts of the benchmark that are about small calls. */
export const CALLS = {
  async small({ builds, up, pairs, ssh, app }) {
    const urls = { ...builds("ours"), "client to server": up, ...pairs, "ssh -R": ssh, "Bun.serve alone": app };
    const rates = await compare("Small calls/s to a handler, 64 connections", each(urls, small));
    guard("small calls to a handler", rates);
    goal("against HAProxy", rates.ratio("restpipe", "HAProxy"), "at least", 1);
  },

  async forward({ builds, site, pairs, ssh }) {
    const urls = { ...under({ ...builds("ours"), ...pairs }, "/app"), site, "ssh -R": ssh };
    const rates = await compare("Small calls/s to one app through --forward, 64 connections", each(urls, small));
    guard("small calls through --forward", rates);
    goal("against nginx", rates.ratio("restpipe", "nginx"), "at least", 1);
    goal("a site against --forward", rates.ratio("site", "restpipe"), "at least", 0.9);
  },

  async site({ builds }) {
    guard(
      "small calls through a site",
      await compare("Small calls/s through a site, 64 connections", each(builds("site"), small)),
    );
  },

  async latency({ builds, pairs }) {
    const titles = { median: "Median latency to a handler in µs, 1 connection", p99: "Its p99 in µs" };
    const { median, p99 } = await compare(titles, each({ ...builds("ours"), ...pairs }, alone), 2 * ROUNDS);
    guard("the p99 of a call", p99, "lower");
    guard("the median of a call", median, "lower");
  },

  async port({ builds, ssh }) {
    const trip = async (url) => (await alone(url)).median;
    guard(
      "a port's round trip",
      await compare("Median round trip on a TCP port in µs", each({ ...builds("port"), "ssh -R": ssh }, trip)),
      "lower",
    );
  },

  async database({ flags }) {
    const [redis, port] = [freePort(), freePort()];
    await startProgram([tool("redis-server"), "--bind", "127.0.0.1", "--port", redis, "--save", ""], redis);
    const distant = (to) => startLink(to, { delayMs: 10 });
    const server = await startServer([...flags, "--expose", `tcp://${port}=/client/web1/db`]);
    await startClient(server, "web1", [...flags, "--forward", `db=tcp://127.0.0.1:${redis}`], {
      via: (await distant(server.port)).port,
    });
    const ssh = new URL(await startSshTunnel(`tcp://127.0.0.1:${redis}`, distant)).port;
    const client = (to, ...more) => mustExec([tool("redis-benchmark", "redis-tools"), "-p", to, "--csv", ...more]);
    await client(redis, "-n", 2000, "rpush", "rows", "x".repeat(100));
    const ports = { restpipe: port, "ssh -R": ssh, "the link alone": (await distant(redis)).port };
    for (const [what, connections, rows] of [
      ["of 10 rows, 1 connection", 1, 10],
      ["of 10 rows, 20 connections", 20, 10],
      ["of 2,000 rows, 1 connection", 1, 2000],
    ]) {
      const queries = async (to) =>
        Number(
          (await client(to, "-c", connections, "-n", 30 * connections, "lrange", "rows", 0, rows - 1))
            .split("\n")[1]
            .split('","')[1],
        );
      await compare(`Redis queries/s ${what}, through a port at a round trip of 20 ms`, each(ports, queries), 5);
    }
  },

  async mixed({ builds, pairs, ssh }) {
    const beside = async ([url, big]) => {
      let measuring = true;
      const bulk = (async () => {
        while (measuring) await download(url + big, BIG_BYTES);
      })();
      const { p99 } = await alone(url);
      measuring = false;
      await bulk;
      return p99;
    };
    const own = Object.entries(builds("ours")).map(([name, url]) => [name, [url, "/files/big"]]);
    const targets = { ...Object.fromEntries(own), nginx: [pairs.nginx, "/big"], "ssh -R": [ssh, "/big"] };
    guard(
      "small calls beside a stream",
      await compare("p99 of small calls beside a bulk stream, µs", each(targets, beside), 9),
      "lower",
    );
  },

  async crowd({ ours }) {
    await compare(
      "Ten times the connections, calls/s",
      each({ 640: 640, 64: 64 }, (connections) => rate(`${ours}/small`, SMALL_BYTES, { connections })),
    );
  },

  async deferred({ flags }) {
    const { server } = await startPair(flags);
    const size = (await server.call("/client/web1/small", later({}))).text.length;
    const options = { status: 202, header: "Prefer: respond-async" };
    const { accepted } = await compare("Deferred events/s, 64 connections, while they are being delivered", {
      accepted: () => rate(`${server.url}/client/web1/small`, size, options),
    });
    goal("events/s", accepted, "at least", 2000);
    const depth = await server.metric("outbox_events");
    await Bun.sleep(SECONDS * 1000);
    console.log(
      `       delivered to one client, in order: ${figure((depth - (await server.metric("outbox_events"))) / SECONDS)}/s`,
    );
  },
};
