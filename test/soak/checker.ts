import { eventually, linesOf } from "../harness/process.ts";
import { TIMEOUT_MS } from "./traffic.ts";

/** Fifty processes share the machine with the checker, which sees every reply late. */
const SLACK_MS = 3000;

/** What one caller was told of one target, against the number of times that the handler ran there. */
function* checkDirect({ mark, from }, to, { status, delivery, answer }, runs) {
  const expected = { mark, me: to, caller: from.name };
  if (answer && !Bun.deepEquals({ ...answer, caller: answer.caller?.replace(/^hub\d$/, "server") }, expected))
    yield "a reply went to the wrong caller";
  if (runs > 1) yield "a direct call ran twice";
  if (runs && delivery === "not-sent") yield "a call that was not-sent ran";
  if (!runs && status === 200) yield "a call succeeded without running";
  if (status && status !== 200 && !delivery) yield `a failure (${status}) did not say whether the call was sent`;
}

function* checkCall(call, ranOn, short, world) {
  const { kind, to } = call;
  if (ranOn.some((name) => (to.includes("*") ? !name.startsWith(to.split("*")[0]) : name !== to)))
    yield "a call ran on the wrong node";
  if (call.garbled || short) yield "a cut body looked whole";
  if (call.hung || call.waitedMs > TIMEOUT_MS + SLACK_MS) yield "a call outlasted its deadline";
  // Reading a file leaves no record.
  if (kind === "file") yield* checkDirect(call, to, call, Number(call.status === 200));
  else if (kind === "deferred" || kind === "job") {
    const since = (name, what) =>
      world.nodes.flatMap((node) => (node.name === name ? node[what] : [])).filter((time) => time > call.sentAt).length;
    // An event may time out in a handler's process that is frozen, and has then failed.
    if (kind === "deferred" && call.accepted && !ranOn.length && !since(to, "revocations") && !since(to, "stalls"))
      yield "an accepted event was lost";
    for (const name of new Set([...ranOn, ...Object.keys(call.verdicts ?? {})])) {
      const [runs, { state, delivery } = {}] = [ranOn.filter((each) => each === name).length, call.verdicts?.[name]];
      if (runs > 1 + since(name, "kills")) yield "a deferred event ran again with no crash of its receiver";
      if (runs && delivery === "not-sent") yield "a deferred event that was not-sent ran";
      if (!runs && state === "done") yield "a deferred event succeeded without running";
    }
  } else if (kind === "fanOut") {
    const lines = new Map(call.lines?.map((line) => [line.client, { ...line, answer: line.data }]));
    for (const name of new Set([...lines.keys(), ...ranOn])) {
      if (call.lines && !lines.has(name)) yield "a fan-out left out a client that it called";
      yield* checkDirect(call, name, lines.get(name) ?? call, ranOn.filter((each) => each === name).length);
    }
  } else yield* checkDirect(call, to, call, ranOn.length);
}

/** The faults that the call's two ends and the servers had while it lasted, with their times from its start. */
function faultsDuring({ from, to, sentAt, endedAt = Number.POSITIVE_INFINITY }, { struck, servers }) {
  const isTarget = ({ name }) => (to.includes("*") ? name.startsWith(to.split("*")[0]) : name === to);
  const concerns = (node) => node === from || servers.includes(node) || isTarget(node);
  return struck
    .filter(({ node, began, ended = endedAt }) => concerns(node) && began <= endedAt && ended >= sentAt)
    .slice(0, 20)
    .map(
      ({ node, name, began, ended }) =>
        `${name} ${node.name} from ${Math.round(began - sentAt)} to ${Math.round(ended - sentAt)} ms`,
    );
}

/** Compares what the callers saw with what the handlers wrote down. */
export function checkCalls(world, calls) {
  const records = Map.groupBy(
    linesOf(world.runs).map((line) => line.split(" ")),
    ([what, mark]) => `${what} ${mark}`,
  );
  return calls.flatMap((call) => {
    const ranOn = records.get(`ran ${call.mark}`)?.map((words) => words[2]) ?? [];
    const shown = () =>
      JSON.stringify({
        ...call,
        from: call.from.name,
        lines: call.lines?.length,
        ranOn,
        faults: faultsDuring(call, world),
      });
    return Array.from(checkCall(call, ranOn, records.has(`short ${call.mark}`), world), (fault) => [fault, shown()]);
  });
}

/** Nothing that restpipe's own code threw may have gone uncaught. */
export function checkLogs({ nodes }) {
  const lines = nodes.flatMap(({ logs, process }) => [...logs, process.stderr].join("").split("\n"));
  return lines
    .filter((line) => /Unhandled|Uncaught|The front failed|^\S*[eE]rror:|panic/.test(line))
    .map((line) => ["an error was not caught", line]);
}

const TABLES =
  /^restpipe_(pipe_calls|calls_waiting|calls_in_flight\S*|handshakes|outbox_events|tcp_connections|visitors) [^0].*|^restpipe_degraded [^0].*/gm;

/** Waits until every client is back and every table is empty. Returns what was not. */
export async function settle({ nodes, clients }) {
  let [busy, pipes] = [[], 0];
  const look = async (node) => {
    const { text } = await node.call("/_/metrics");
    pipes += Number(/^restpipe_pipes (\d+)/m.exec(text)[1]);
    const why = /^restpipe_degraded [^0]/m.test(text) ? (await node.json("/_/status")).degraded : "";
    return (text.match(TABLES) ?? []).map((what) => `${node.name} ${what} ${why}`);
  };
  const isIdle = async () => {
    pipes = 0;
    busy = (await Promise.all(nodes.map(look))).flat();
    if (pipes !== 2 * clients.length) busy.push(`${pipes} ends of pipes`);
    return !busy.length || Bun.sleep(300);
  };
  await eventually(isIdle, "", 40_000).catch(() => {});
  return busy.map((what) => ["a table did not return to idle", what]);
}

/** A node keeps megabytes of spare buffers for a second after their last use, and a collection may miss some garbage. */
const READINGS = { count: 5, apartMs: 600 };

/** Of the two processes that live through the last acts. Each figure is the least of several, read after a collection. */
export async function vitalsOf({ server, survivor, nats }) {
  const read = async (node, from, path) => {
    const all = [];
    for (; all.length < READINGS.count; await Bun.sleep(READINGS.apartMs))
      all.push({
        ...(await from.json(path)),
        descriptors: node.process.descriptors(),
        resident: node.process.memory(),
      });
    return Object.fromEntries(Object.keys(all[0]).map((what) => [what, Math.min(...all.map((each) => each[what]))]));
  };
  return {
    // In a cluster, a call may reach any server.
    ...(!nats && { server: await read(server, survivor, "/server/vitals") }),
    client: await read(survivor, server, `/client/${survivor.name}/vitals`),
  };
}

/** What may come and go between two idle moments: a database opened late, a log limiter's timer, compiled code. */
const ALLOWED_GROWTH = { timers: 12, descriptors: 8, heap: 3e6, resident: 48e6 };

/** The median of the slopes between every two readings, so that one odd reading neither makes a trend nor hides one. */
export function trendOf(values) {
  const slopes = values.flatMap((from, at) => values.slice(at + 1).map((to, apart) => (to - from) / (apart + 1)));
  const sorted = slopes.sort((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** `readings` are those after each act since the warm-up. Their trend, over all of them, must stay within the allowance. */
export function checkVitals(readings) {
  return Object.keys(readings[0]).flatMap((node) =>
    Object.entries(ALLOWED_GROWTH).flatMap(([what, most]) => {
      const values = readings.map((each) => each[node][what]);
      return trendOf(values) * (values.length - 1) > most ? [[`${what} grew`, `${node}: ${values.join(", ")}`]] : [];
    }),
  );
}
