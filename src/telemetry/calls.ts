import { ignore, messageOf } from "../base/errors.ts";
import type { Peer } from "../base/names.ts";
import { looksLikeSelector } from "../base/selector.ts";
import { shortened } from "../base/shorten.ts";
import { streamOf } from "../event/body.ts";
import { RESTPIPE } from "../event/callers.ts";
import { exceptionOf, isFailure, refusal } from "../event/failure.ts";
import { FanOutLines } from "../event/fan-out-lines.ts";
import { headerOf } from "../event/headers.ts";
import { pullStream } from "../event/streams.ts";
import type { PipeEvent, Reply, Route } from "../event/types.ts";
import { type Fields, log } from "./log.ts";
import type { Statsd } from "./statsd.ts";

export type Direction = "sent" | "received";

/** Upper bounds, in milliseconds, of the latency histogram. */
export const BUCKETS_MS: readonly number[] = [
  0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 10_000, 60_000,
];
const RECENT_FAILURES = 50;

export interface Failure {
  time: string;
  id: string;
  direction: Direction;
  peer: string;
  call: string;
  status: number;
  message: string;
}

class Tally {
  inflight = 0;
  sumMs = 0;
  /** One count per bucket, then one for everything slower. */
  readonly buckets: number[] = new Array(BUCKETS_MS.length + 1).fill(0);
  /** The total time of the calls in each bucket. */
  readonly bucketSumsMs: number[] = new Array(BUCKETS_MS.length + 1).fill(0);
  /**
   * The calls, counted by the meaning of their return code. A handler's own codes count as `ok`, which keeps the labels
   * bounded.
   */
  readonly outcomes = { ok: 0, threw: 0, no_handler: 0, refused: 0 };

  add(ms: number, { code }: Reply): void {
    let bucket = 0;
    while (bucket < BUCKETS_MS.length && ms > (BUCKETS_MS[bucket] ?? 0)) bucket++;
    this.buckets[bucket] = (this.buckets[bucket] ?? 0) + 1;
    this.bucketSumsMs[bucket] = (this.bucketSumsMs[bucket] ?? 0) + ms;
    this.sumMs += ms;
    if (code === 251) this.outcomes.threw++;
    else if (code === 254) this.outcomes.refused++;
    else if (code === 255) this.outcomes.no_handler++;
    else this.outcomes.ok++;
  }
}

const STATSD_NAMES = {
  sent: { tick: "message.send.tick", timing: "message.send.timing" },
  received: { tick: "message.receive.tick", timing: "message.receive.handle.timing" },
} as const;

/** Logs a fan-out when it ends. Its own status is always 200, so the log line waits for its clients' outcomes. */
function loggedAtEnd(direction: Direction, fields: Fields, { lifetime }: PipeEvent, reply: Reply): Reply {
  const lines = new FanOutLines();
  const reader = streamOf(reply.body).getReader();
  const [clients, absent] = ["size", "absent"].map((name) => Number(headerOf(reply.headers, `fan-out-${name}`) ?? 0));
  const read = async (): Promise<Uint8Array | undefined> => {
    const { value } = await reader.read();
    if (value) await Promise.try(() => lines.push(value)).catch(ignore);
    return value;
  };
  lifetime.onEnd(() => {
    const ms = Number((performance.now() - lifetime.startedAt).toFixed(2));
    log.info(direction, { ...fields, clients, ...lines.counts, absent, ms });
  });
  return { ...reply, body: pullStream({ read, close: () => reader.cancel() }) };
}

/** Counts and times the calls that pass through a route, until their replies start. */
export class CallMeter {
  readonly tallies: Record<Direction, Tally> = { sent: new Tally(), received: new Tally() };
  /** Oldest first. */
  readonly failures: Failure[] = [];
  /** These are told of each direct call that failed for want of a pipe, and that no pipe has therefore counted. */
  readonly noPipeListeners: ((target: string, ms: number) => void)[] = [];

  constructor(
    private readonly statsd: Statsd,
    private readonly accessLog: boolean,
  ) {}

  wrap(direction: Direction, route: Route, from?: Peer): Route {
    const tally = this.tallies[direction];
    const ticks = this.statsd.series(STATSD_NAMES[direction].tick);
    const timings = this.statsd.series(STATSD_NAMES[direction].timing);
    return (event) => {
      if (event.caller === RESTPIPE) return route(event);
      const started = performance.now();
      const count = (reply: Reply): Reply => {
        const ms = performance.now() - started;
        tally.inflight--;
        tally.add(ms, reply);
        timings.time(ms);
        return this.accessLog || isFailure(reply) ? this.record(direction, from, event, reply, ms) : reply;
      };
      ticks.tick();
      tally.inflight++;
      return route(event).then(count, (error) => count(refusal("Internal", messageOf(error), "unknown")));
    };
  }

  private record(direction: Direction, from: Peer | undefined, event: PipeEvent, reply: Reply, ms: number): Reply {
    const { id } = event;
    const { status, code } = reply;
    const peer = (from ? (event.caller.peer ?? from).name : event.target || "server").slice(0, 100);
    // The query is left out, since it often holds a secret.
    const call = `${event.verb.toUpperCase()} ${event.path}`.slice(0, 200);
    const fields = { id, peer, client: reply.client, token: event.caller.token?.name, call, status, code };
    if (this.accessLog && looksLikeSelector(event.target) && headerOf(reply.headers, "fan-out-size") && !reply.client)
      return loggedAtEnd(direction, fields, event, reply);
    if (this.accessLog) log.info(direction, { ...fields, ms: Number(ms.toFixed(2)) });
    if (!isFailure(reply)) return reply;
    const exception = exceptionOf(reply);
    if (exception?.class === "NoPipe" && !event.plan.record)
      for (const listener of this.noPipeListeners) listener(event.target, ms);
    const message = shortened(exception?.message ?? "", 1000);
    const failure = { time: new Date().toISOString(), id, direction, peer, call, status, message };
    if (this.failures.push(failure) > RECENT_FAILURES) this.failures.shift();
    return reply;
  }
}
