import { join } from "node:path";
import { makeKey, operator, versioned } from "../harness/deploy.ts";
import { startLink } from "../harness/link.ts";
import { later, startClient, startServer } from "../harness/nodes.ts";
import { accepts, eventually, freePort, mustExec, spawn, tempDir, tool } from "../harness/process.ts";
import { figure, goal } from "./measure.ts";

const EVENTS = 10_000;
const MESSAGES = 3000;
const IDLE_SECONDS = Number(process.env.IDLE_SECONDS ?? 900);
const MONTH_SECONDS = 30 * 86_400;
/** IPv4, and TCP with timestamps. */
const HEADER_BYTES = 52;
const saleOf = (n) => JSON.stringify({ sale: n, cents: 100 + (n % 900), id: crypto.randomUUID() });

/** Events a second, from the first that its handler has run to the last that its sender has marked as done. */
async function backlog(roundTripMs) {
  const handler = `let next = 0;
    export const post_sale = (ctx, [, { sale }]) => { if (sale !== next++) throw new Error("out of order"); };
    export const get_count = () => next;`;
  const server = await startServer(["--handler", join(tempDir({ "handler.ts": handler }), "handler.ts")]);
  const link = await startLink(server.port, { refusing: true, delayMs: roundTripMs / 2 });
  const client = await startClient(server, "till", [], { via: link.port, connect: false });
  const headers = { "content-type": "application/json" };
  let last;
  for (let n = 0; n < EVENTS; n++)
    last = await client.json("/server/sale", later({ method: "POST", body: saleOf(n) }, headers));
  link.refusing = false;
  await client.healthy();
  const started = performance.now();
  const { state } = await client.settled(last.id);
  const seconds = (performance.now() - started) / 1000;
  if (state !== "done" || (await client.json("/server/count")) !== EVENTS || (await client.metric("outbox_lost_total")))
    throw new Error("The backlog did not run once each and in order.");
  return EVENTS / seconds;
}

/**
 * Messages a second at QoS 1, over the slow link: from a publisher, as a till's sales go, and to a subscriber that was away.
 * It has its defaults, and so syncs nothing.
 */
async function mosquitto(roundTripMs) {
  const port = freePort();
  const dir = tempDir({
    "mosquitto.conf": `listener ${port} 127.0.0.1\nallow_anonymous true\nmax_queued_messages 0\n`,
  });
  spawn([tool("mosquitto"), "-c", join(dir, "mosquitto.conf")]);
  await eventually(() => accepts(port));
  const link = await startLink(port, { delayMs: roundTripMs / 2 });
  const at = (where) => ["-h", "127.0.0.1", "-p", where, "-t", "sales", "-q", "1"];
  const subscriber = [tool("mosquitto_sub", "mosquitto-clients"), "-c", "-i", "till"];
  await mustExec([...subscriber, ...at(port), "-E"]);
  const lines = Array.from({ length: MESSAGES }, (_, n) => `${saleOf(n)}\n`).join("");
  const rateOf = async (command, options) => {
    const started = performance.now();
    await mustExec(command, options);
    return MESSAGES / ((performance.now() - started) / 1000);
  };
  const publisher = [tool("mosquitto_pub", "mosquitto-clients"), ...at(link.port), "-l"];
  const published = await rateOf(publisher, { stdin: Buffer.from(lines) });
  return { published, fetched: await rateOf([...subscriber, ...at(link.port), "-C", MESSAGES]) };
}

/** What the kernel has counted on the client's connection to this port, both ways and with the headers. */
async function bytesTo(port) {
  const text = await mustExec([tool("ss", "iproute2"), "-Htin", "state", "established", "dport", "=", `:${port}`]);
  const count = (name) => Number(new RegExp(`\\b${name}:(\\d+)`).exec(text)?.[1] ?? 0);
  return count("bytes_sent") + count("bytes_received") + HEADER_BYTES * (count("segs_out") + count("segs_in"));
}

async function idle() {
  const [server, key] = [await startServer(), await makeKey()];
  const hosts = {};
  for (const [name, flags] of Object.entries({ usual: [], metered: ["--metered"] })) {
    const link = await startLink(server.port, { delayMs: 50 });
    hosts[name] = { link, client: await startClient(server, name, [...key.trust, ...flags], { via: link.port }) };
  }
  await operator(server, key).deploy("shop", versioned(1), "--to", "*");
  for (const { link } of Object.values(hosts)) link.cut();
  await Bun.sleep(4000);
  const read = () => Promise.all(Object.values(hosts).map(({ link }) => bytesTo(link.port)));
  const before = await read();
  await Bun.sleep((IDLE_SECONDS + 5) * 1000);
  const [usual, metered] = (await read()).map(
    (bytes, at) => ((bytes - before[at]) * MONTH_SECONDS) / IDLE_SECONDS / 1e6,
  );
  if (Object.values(hosts).some(({ link }) => link.accepted.length !== 2)) throw new Error("A pipe did not last.");
  console.log(`\nAn idle client with a deployment, over ${IDLE_SECONDS} s`);
  console.log(
    `       a new connection costs ${figure(before[1] / 1000)} KB, and a month with the defaults ${figure(usual)} MB`,
  );
  goal("MB a month with --metered", metered, "at most", 5);
}

/** The parts of the benchmark that are about links that are slow, or paid by the byte. */
export const SLOW_LINKS = {
  async backlog() {
    console.log(`\nA backlog of ${figure(EVENTS)} small deferred events to one target, in order`);
    const [slow, peer, near] = [await backlog(100), await mosquitto(100), await backlog(0)];
    goal("a second, at a round trip of 100 ms", slow, "at least", 1000);
    goal(`against the ${figure(peer.published)} of a publisher to mosquitto`, slow / peer.published, "at least", 5);
    goal(`against the ${figure(peer.fetched)} of its returning subscriber`, slow / peer.fetched, "at least", 5);
    goal("a second, on loopback", near, "at least", 3000);
  },
  metered: idle,
};
