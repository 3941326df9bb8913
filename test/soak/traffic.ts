import { ndjson } from "../harness/http.ts";
import { later, outcome } from "../harness/nodes.ts";
import { dialRaw, readerOf, readResponse } from "../harness/raw-http.ts";
import { received } from "../harness/tcp.ts";
import { frozenMs } from "./faults.ts";
import { bodyOf, SERVED } from "./pattern.ts";

export const TIMEOUT_MS = 4000;
/** A body may outlast the timeout. One that is still open after this has hung. */
const HUNG_MS = 90_000;

// Each kind sends one request, and adds to the call's record what its caller then saw.

async function answered(call, response) {
  const { status, delivery, json } = await outcome(response);
  Object.assign(call, { status, delivery, answer: status === 200 ? json : undefined });
}

const upload = (noun) => async (call, send, random) => {
  const body = bodyOf(call.mark, 1 + Math.floor(random() * 600_000));
  async function* pieces() {
    for (let at = 0; at < body.length; at += 60_000) {
      yield body.subarray(at, at + 60_000);
      await Bun.sleep(20);
    }
  }
  await answered(
    call,
    await send(`${noun}${call.mark}/${body.length}`, { method: "PUT", body: ReadableStream.from(pieces()) }),
  );
};

const download = (noun) => async (call, send, random) => {
  const size = 1 + Math.floor(random() ** 2 * 1_000_000);
  const response = await send(`${noun}${call.mark}/${size}`, {});
  if (response.status !== 200) return answered(call, response);
  call.status = 200;
  call.garbled = !bodyOf(call.mark, size).equals(await response.bytes());
};

/** From a client to the server's service. A failure there has no code, so only what passes for whole is judged. */
const visit = (door, prefix) => async (call, _, random) => {
  const body = bodyOf(call.mark, 1 + Math.floor(random() ** 2 * 600_000));
  const socket = dialRaw(call.from.doors[door]);
  const late = setTimeout(() => socket.destroy(), HUNG_MS);
  const request = `GET ${prefix}/download/${call.mark}/${body.length} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n`;
  // With no half-close, which the service would take for a caller that has left.
  socket.write(request);
  const { status, whole, bytes, how } = await (door === "site" ? readResponse(readerOf(socket)) : received(socket));
  clearTimeout(late);
  call.hung = performance.now() - call.sentAt >= HUNG_MS;
  socket.destroy();
  call.broken = door === "site" ? status !== 200 || !whole : how !== "end";
  if (call.broken) return;
  call.status = 200;
  call.garbled =
    door === "site"
      ? !body.equals(bytes)
      : !bytes.toString("latin1").endsWith("\r\n0\r\n\r\n") || bytes.length < body.length;
};

/** What the outbox says of an event, if it finishes soon. A result is purged too soon to be asked for at the end. */
async function verdictOn(node, id) {
  const { state, delivery } = await node.json(`/_/events/${id}`, { headers: { prefer: "wait=3" } });
  return { state, delivery };
}

const KINDS = {
  site: visit("site", ""),
  port: visit("port", "/server"),

  small: async (call, send, random) =>
    answered(
      call,
      await send(`mark//${call.mark}/${random() < 0.5 ? 0 : Math.floor(random() * 300)}`, { method: "POST" }),
    ),

  upload: upload("upload//"),
  download: download("download//"),
  forwardedUpload: upload("app/upload/"),
  forwardedDownload: download("app/download/"),

  async file(call, send, random) {
    const start = Math.floor(random() * SERVED.length);
    const response = await send("files/served", { headers: { range: `bytes=${start}-` } });
    if (response.status !== 206) return answered(call, response);
    call.status = 200;
    call.garbled = !SERVED.subarray(start).equals(await response.bytes());
  },

  async deferred(call, send) {
    const { status, json } = await outcome(await send(`mark//${call.mark}/10`, later()));
    call.accepted = status === 202;
    if (call.accepted) call.verdicts = { [call.to]: await verdictOn(call.from, json.id) };
  },

  /** With the token, by label, and half of them cancelled. */
  async job(call, send, random, { token }) {
    const headers = { "x-event-batch": "3", "x-event-ttl": "6", "x-restpipe-token": token };
    const { status, json } = await outcome(await send(`mark//${call.mark}/300`, later(undefined, headers)));
    call.accepted = status === 202;
    if (!call.accepted) return;
    await Bun.sleep(random() * 1500);
    if (random() < 0.5) await call.from.call(`/_/jobs/${json.job.id}`, { method: "DELETE" });
    const verdicts = json.events.map(async ({ id, target }) => [target, await verdictOn(call.from, id)]);
    call.verdicts = Object.fromEntries(await Promise.all(verdicts));
  },

  async fanOut(call, send) {
    const response = await send(`mark//${call.mark}/10`, { method: "POST" });
    if (response.status === 200) call.lines = ndjson(await response.text());
    else await answered(call, response);
  },
};

let count = 0;

function plan({ servers, clients }, { random, pick }, kind) {
  const [way, server, one, other] = [random(), pick(servers), pick(clients), pick(clients)];
  if (kind === "site" || kind === "port")
    return { kind, mark: `m${count++}`, from: one, to: "server", sentAt: performance.now() };
  if (kind === "job")
    return {
      kind,
      mark: `m${count++}`,
      from: server,
      to: `${other.name.slice(0, 2)}*,role=web`,
      sentAt: performance.now(),
    };
  const from = way < 0.45 || (kind === "fanOut" && way < 0.8) ? server : one;
  const to = kind === "fanOut" ? `${other.name.slice(0, 2)}*` : from === server || way > 0.9 ? other.name : "server";
  return { kind, mark: `m${count++}`, from, to, sentAt: performance.now() };
}

async function make(call, random, world) {
  const { from, to, kind } = call;
  const frozenBefore = frozenMs(from);
  const signal = AbortSignal.timeout(HUNG_MS);
  const send = (path, init) => {
    const headers = { ...init.headers, "x-event-timeout": String(TIMEOUT_MS / 1000) };
    return from
      .fetch(`${to === "server" ? "/server" : `/client/${to}`}/${path}`, { ...init, headers, signal })
      .finally(() => {
        call.waitedMs = performance.now() - call.sentAt - (frozenMs(from) - frozenBefore);
      });
  };
  // A caller whose own node is killed, or whose body is cut, sees an error.
  await KINDS[kind](call, send, random, world).catch(() => Object.assign(call, { broken: true, hung: signal.aborted }));
}

const CALLERS = {
  small: 24,
  upload: 3,
  download: 4,
  forwardedUpload: 2,
  forwardedDownload: 3,
  file: 2,
  site: 2,
  port: 2,
  deferred: 12,
  job: 3,
  fanOut: 2,
};

/** Calls until the deadline, and adds a record of each call to `calls`. */
export async function drive(world, diceFor, deadline, calls) {
  const callers = Object.entries(CALLERS).flatMap(([kind, many]) =>
    Array.from({ length: many }, async (_, n) => {
      const dice = diceFor(`${kind} ${n}`);
      while (performance.now() < deadline) {
        const call = plan(world, dice, kind);
        calls.push(call);
        await make(call, dice.random, world);
        call.endedAt = performance.now();
        await Bun.sleep(dice.random() * (kind === "fanOut" ? 400 : 60));
      }
    }),
  );
  await Promise.all(callers);
}
