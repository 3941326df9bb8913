import { later, startPair } from "../harness/nodes.ts";
import { compare, download, each, figure, must, rate, SECONDS, wrk } from "./measure.ts";
import { BIG_BYTES, SMALL_BYTES } from "./work.ts";

const small = (url) => rate(`${url}/small`, SMALL_BYTES);
const alone = (url) => wrk(`${url}/small`, SMALL_BYTES, { connections: 1 });
const under = (urls, path) => Object.fromEntries(Object.entries(urls).map(([name, url]) => [name, url + path]));

/** The parts of the benchmark that are about small calls. */
export const CALLS = {
  async small({ ours, up, release, pairs, ssh, app }) {
    const urls = {
      restpipe: ours,
      "client to server": up,
      "the release": release,
      ...pairs,
      "ssh -R": ssh,
      "Bun.serve alone": app,
    };
    const rates = await compare("Small calls/s to a handler, 64 connections", each(urls, small));
    must("against the release", rates.restpipe / rates["the release"], "at least", 0.95);
  },

  async forward({ ours, site, release, pairs, ssh }) {
    const urls = {
      "--forward": `${ours}/app`,
      site,
      ...under({ "the release": release, ...pairs }, "/app"),
      "ssh -R": ssh,
    };
    const rates = await compare("Small calls/s to one app, 64 connections", each(urls, small));
    must("--forward against the release", rates["--forward"] / rates["the release"], "at least", 1.3);
    must("a site against the release's --forward", rates.site / rates["the release"], "at least", 1);
  },

  async latency({ ours, release, pairs }) {
    const titles = { median: "Median latency to a handler in µs, 1 connection", p99: "Its p99 in µs" };
    const { p99 } = await compare(titles, each({ restpipe: ours, "the release": release, ...pairs }, alone));
    must("p99 against the release", p99.restpipe / p99["the release"], "at most", 0.7);
  },

  async port({ port, ssh }) {
    const trips = await compare(
      "Median round trip on a TCP port in µs",
      each({ restpipe: port, "ssh -R": ssh }, async (url) => (await alone(url)).median),
    );
    must("against ssh -R", trips.restpipe / trips["ssh -R"], "at most", 1.25);
  },

  async mixed({ ours, release, pairs, ssh }) {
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
    const targets = {
      restpipe: [ours, "/files/big"],
      "the release": [release, "/files/big"],
      nginx: [pairs.nginx, "/big"],
      "ssh -R": [ssh, "/big"],
    };
    const p99 = await compare("p99 of small calls beside a bulk stream, µs", each(targets, beside));
    for (const peer of ["nginx", "ssh -R"]) must(`against ${peer}`, p99.restpipe / p99[peer], "at most", 1);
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
    must("events/s", accepted, "at least", 2000);
    const depth = await server.metric("outbox_events");
    await Bun.sleep(SECONDS * 1000);
    console.log(
      `       delivered to one client, in order: ${figure((depth - (await server.metric("outbox_events"))) / SECONDS)}/s`,
    );
  },
};
