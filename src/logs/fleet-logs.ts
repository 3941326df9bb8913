import { parseJson } from "../base/content.ts";
import { ignore } from "../base/errors.ts";
import { Gate } from "../base/gate.ts";
import { LIMITS } from "../base/limits.ts";
import { SERVER } from "../base/names.ts";
import { textOf } from "../event/body.ts";
import { askControl } from "../event/create.ts";
import { jsonReply, Refused } from "../event/failure.ts";
import { pullStream } from "../event/streams.ts";
import type { Route } from "../event/types.ts";
import { collect } from "../event/whole-body.ts";
import type { Pipe } from "../pipe/pipe.ts";
import type { KeptLog } from "./kept-log.ts";
import { LARGEST_PAGE_BYTES, LOGS_LEVEL, type LogPage, type LogQuestion, readPage } from "./messages.ts";
import type { ReadingItem, ReadingWish } from "./reading.ts";

/** Beside the time that a host is asked to wait. */
const ANSWER_MS = 20_000;
const TOO_OLD = "Its restpipe is too old to keep a log. Upgrade it to 1.2.0 or later.";

/** The route for a question that may wait, and so must hear when its asker has left. */
function waitingQuestion<Asked>(answer: (asked: Asked, signal: AbortSignal) => Promise<LogPage>): Route {
  return async (event) => {
    const asked = Object(parseJson(textOf(await collect(event, LIMITS.headBytes, event.lifetime))));
    return jsonReply(await answer(asked, event.lifetime.signal));
  };
}

async function answerFrom(kept: KeptLog | undefined, question: LogQuestion, signal: AbortSignal): Promise<LogPage> {
  if (!kept) throw new Refused("NotImplemented", "It keeps no log.");
  return kept.answer(question, signal);
}

/** On a client: the route for its server's control event `logs`. */
export function logsQuestion(kept: KeptLog | undefined): Route {
  return waitingQuestion<LogQuestion>((question, signal) => answerFrom(kept, question, signal));
}

/** The ways from a server to a client. */
export interface WaysToHosts {
  pipeTo(host: string): Pipe | undefined;
  /** To the other server of a cluster that has a pipe to it. */
  elsewhere(host: string): Promise<Route | undefined> | undefined;
}

/** On a server: reads its own log and its clients'. */
export class FleetLogs {
  private readonly readings = new Gate(LIMITS.logReadings, 0);
  private readonly stopping = new AbortController();

  constructor(
    private readonly own: KeptLog | undefined,
    private readonly ways: WaysToHosts,
  ) {}

  readonly fromServer: Route = waitingQuestion<{ host: string; question: LogQuestion }>(({ host, question }, signal) =>
    this.askOwn(String(host), question, AbortSignal.any([signal, this.stopping.signal])),
  );

  /** Returns the answer, as lines of JSON. `hosts` gives those that match, and is asked again while it follows. `cancelled` cuts it short. Throws `Refused`. */
  async read(
    hosts: () => Promise<readonly string[]>,
    wish: ReadingWish,
    cancelled: AbortSignal,
  ): Promise<ReadableStream<Uint8Array>> {
    const first = await hosts();
    if (wish.follow && first.length > LIMITS.followedHosts)
      throw new Refused(
        "BadRequest",
        `That is ${first.length} hosts, and one reading follows ${LIMITS.followedHosts} at most.`,
      );
    const { LogReading } = await import("./reading.ts");
    if (!this.readings.tryEnter())
      throw new Refused("Busy", `${LIMITS.logReadings} readings of logs are under way, which is the most.`);
    const left = new AbortController();
    const signal = AbortSignal.any([left.signal, cancelled, this.stopping.signal]);
    // Each writer waits until its lines have been taken, so a slow reader holds one page of each host and no more.
    const { readable, writable } = new TransformStream<Uint8Array, Uint8Array>();
    const writer = writable.getWriter();
    const send = async (items: readonly ReadingItem[]): Promise<void> => {
      if (items.length)
        await writer.write(Buffer.from(items.map((item) => `${JSON.stringify(item)}\n`).join(""))).catch(ignore);
    };
    const reading = new LogReading({ hosts, ask: (...question) => this.ask(...question) }, wish, send, signal);
    reading
      .run(first)
      .then(
        () => (signal.aborted ? writer.abort() : writer.close()),
        () => writer.abort(),
      )
      .catch(ignore);
    const reader = readable.getReader();
    const close = (): void => {
      if (left.signal.aborted) return;
      left.abort();
      reader.cancel().catch(ignore);
      this.readings.leave();
    };
    const read = async (): Promise<Uint8Array | undefined> => {
      const { value } = await reader.read();
      signal.throwIfAborted();
      return value;
    };
    // A reader who takes nothing must not keep a place, or hold up a drain.
    signal.addEventListener("abort", close);
    if (signal.aborted) close();
    return pullStream({ read, close }, true);
  }

  /** Ends all readings, which a drain would otherwise wait for. */
  stop(): void {
    this.stopping.abort();
  }

  private async ask(host: string, question: LogQuestion, signal: AbortSignal): Promise<LogPage> {
    if (host === SERVER) return answerFrom(this.own, question, signal);
    const route = this.ways.pipeTo(host) ? undefined : await this.ways.elsewhere(host);
    if (!route) return this.askOwn(host, question, signal);
    const ms = 2 * ANSWER_MS + (question.waitMs ?? 0);
    const page = await askControl(route, "logs", { host, question }, ms, LARGEST_PAGE_BYTES, signal).catch((error) => {
      const isTooOld = error instanceof Refused && error.kind === "NotFound";
      throw isTooOld ? new Refused("NotImplemented", "Its server is too old for logs. Upgrade that.") : error;
    });
    return readPage(page);
  }

  private async askOwn(host: string, question: LogQuestion, signal: AbortSignal): Promise<LogPage> {
    const pipe = this.ways.pipeTo(host);
    if (!pipe) throw new Refused("Unavailable", "It is absent.");
    if (pipe.peerLevel < LOGS_LEVEL) throw new Refused("NotImplemented", TOO_OLD);
    const ms = ANSWER_MS + (question.waitMs ?? 0);
    return readPage(await askControl((event) => pipe.call(event), "logs", question, ms, LARGEST_PAGE_BYTES, signal));
  }
}
