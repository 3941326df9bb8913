import { messageOf } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { batchOf, mustStop } from "../base/rollout.ts";
import { Wakeup } from "../base/wait.ts";
import { isConnection } from "../event/body.ts";
import { type BufferBudget, OWNERS, ownerOf, type Reservation } from "../event/buffer-budget.ts";
import { emptyReply, ended, isUnsuccessful, refusal, refuse } from "../event/failure.ts";
import { lineOf } from "../event/fan-out-lines.ts";
import { withoutHeader } from "../event/headers.ts";
import { Lifetime } from "../event/lifetime.ts";
import { pullStream } from "../event/streams.ts";
import type { Caller, PipeEvent, Reply, Route } from "../event/types.ts";
import { collect, TooLargeError, wholeBody } from "../event/whole-body.ts";

export interface Matches {
  /** The clients to call, each with the caller as the access rules admit it to that client. */
  readonly clients: readonly { readonly name: string; readonly caller: Caller }[];
  /** Known matches that are not called, in order of name. */
  readonly absent: readonly string[];
  /** Servers whose clients could not be listed. */
  readonly unanswered: readonly string[];
}

/**
 * The room for absent clients' names in a header. It is small enough that the reply's head fits the 4 KiB that nginx
 * reads by default.
 */
const ABSENT_NAMES_BYTES = 2048;

function headersOf({ clients, absent }: Matches): string {
  const names = absent.slice(0, ABSENT_NAMES_BYTES / 2).map((name) => `${encodeURIComponent(name.toWellFormed())},`);
  const named = names
    .join("")
    .slice(0, ABSENT_NAMES_BYTES)
    .replace(/,?[^,]*$/, "");
  return `fan-out-size:${clients.length}\nfan-out-absent:${absent.length}\n${named && `fan-out-absent-names:${named}\n`}`;
}

async function ask(route: Route, event: PipeEvent, buffers: BufferBudget): Promise<Reply> {
  const { lifetime } = event;
  try {
    const reply = await route(event);
    return {
      ...reply,
      body: await collect(reply, LIMITS.fanOutBodyBytes, lifetime, { share: { buffers, owner: OWNERS.replies } }),
    };
  } catch (error) {
    if (lifetime.ending) return ended(lifetime, "unknown");
    if (!(error instanceof TooLargeError)) return refusal("BadGateway", messageOf(error), "unknown");
    return refusal(
      "TooLarge",
      `The reply is over the ${LIMITS.fanOutBodyBytes} bytes that a fan-out takes. Call this client alone, or save each reply with \`restpipe call -o DIR/\`.`,
      "unknown",
    );
  } finally {
    lifetime.end("cancelled");
  }
}

/** One fan-out in progress. It calls clients ahead of its reader only while the unread lines stay within a bound. */
class FanOut {
  /** The lines that are ready, by the position at which each goes out. */
  private readonly lines = new Map<number, Uint8Array>();
  private readonly running = new Set<Lifetime>();
  /** The room in the budget for the lines that the caller has not read. */
  private readonly held: Reservation;
  private closed = false;
  private started = 0;
  private finished = 0;
  private sent = 0;
  private failures = 0;
  private readonly changed = new Wakeup();
  private readonly clients: Matches["clients"];

  constructor(
    private readonly event: PipeEvent,
    private readonly matches: Matches,
    private readonly route: Route,
    private readonly buffers: BufferBudget,
  ) {
    this.held = buffers.charge(ownerOf(event.caller.peer), 0);
    this.clients = matches.clients.toSorted((a, b) => (a.name < b.name ? -1 : 1));
    for (const [index, server] of matches.unanswered.entries()) {
      const missing = refusal("Unavailable", `The server ${server} did not answer, so its clients were not called.`);
      this.hold(this.clients.length + index, lineOf({ client: null, server }, missing));
    }
    this.launch();
  }

  async read(): Promise<Uint8Array | undefined> {
    if (this.sent === this.clients.length + this.matches.unanswered.length) return undefined;
    while (!this.lines.has(this.sent)) {
      if (this.closed) throw new Error("The call is over.");
      await this.changed.wait();
    }
    const line = this.lines.get(this.sent) as Uint8Array;
    this.lines.delete(this.sent++);
    this.held.resize(this.held.bytes - line.length);
    this.launch();
    return line;
  }

  close(): void {
    this.started = this.clients.length;
    this.closed = true;
    this.lines.clear();
    this.held.resize(0);
    for (const lifetime of this.running) lifetime.end("cancelled");
    this.changed.wake();
  }

  private hold(position: number, line: Uint8Array): void {
    if (this.closed) return;
    this.lines.set(position, line);
    this.held.resize(this.held.bytes + line.length);
    this.changed.wake();
  }

  /** With no room in the budget the fan-out goes on, but only as fast as its lines are read. */
  private get mayHoldMore(): boolean {
    const { bytes, owner } = this.held;
    const light = bytes < LIMITS.inlineBodyBytes;
    return light || (bytes < LIMITS.fanOutHeldBytes && this.buffers.hasRoom(owner, LIMITS.fanOutBodyBytes));
  }

  private launch(): void {
    const parent = this.event.lifetime;
    const { rollout } = this.event.plan;
    const batch = Math.min(batchOf(rollout) ?? LIMITS.fanOutConcurrency, LIMITS.fanOutConcurrency);
    while (this.running.size < batch && this.mayHoldMore) {
      const index = this.started;
      const client = this.clients[index];
      if (!client) return;
      this.started++;
      if (mustStop(rollout, this.failures)) {
        const message = `Not called, because more than ${rollout?.maxFailures} client(s) have failed (X-Event-Max-Failures).`;
        this.answered(index, client.name, refusal("Skipped", message));
        continue;
      }
      // The caller's own timeout is for the whole fan-out. The default starts anew for each client.
      const lifetime = new Lifetime(parent.firm ? parent.remainingMs : parent.timeoutMs, parent.firm);
      if (lifetime.timeoutMs === 0) lifetime.end("timeout");
      lifetime.timeoutMs = parent.timeoutMs;
      this.running.add(lifetime);
      const { name: target, caller } = client;
      void ask(
        this.route,
        { ...this.event, target, caller, lifetime, plan: { waitMs: this.event.plan.waitMs } },
        this.buffers,
      ).then((reply) => {
        this.running.delete(lifetime);
        if (isUnsuccessful(reply)) this.failures++;
        this.answered(index, target, reply);
        this.launch();
      });
    }
  }

  private answered(index: number, client: string, reply: Reply): void {
    this.hold(this.event.plan.ordered ? index : this.finished++, lineOf({ client }, reply));
  }
}

/** Calls every match through `route`, and answers with a line of JSON for each. */
export async function fanOut(
  event: PipeEvent,
  match: () => Promise<Matches>,
  route: Route,
  buffers: BufferBudget,
): Promise<Reply> {
  if (event.verb === "head")
    return refuse(event, "BadRequest", "A fan-out answers in its body, so it cannot be a HEAD request.");
  if (event.caller.kind === "visitor" || isConnection(event))
    return refuse(
      event,
      "BadRequest",
      "A site or a connection leads to one client, not to many. Put any: before the selector.",
    );
  const tooLarge = `A fan-out buffers its body, and this one is over --max-body (${buffers.maxBody} bytes). Raise that, or send it to each client by name, which streams any size.`;
  const whole = await wholeBody(event, { buffers, owner: ownerOf(event.caller.peer) }, tooLarge);
  if (!("bytes" in whole)) return whole;
  const matches = await match();
  if (event.lifetime.ending) return ended(event.lifetime, "not-sent");
  // The clients must not compress their replies, since a line has no way to carry a content coding.
  const headers = withoutHeader(event.headers, "accept-encoding");
  const source = new FanOut({ ...event, headers, body: whole.bytes, length: undefined }, matches, route, buffers);
  event.lifetime.onEnd(() => source.close());
  return { ...emptyReply(200, headersOf(matches)), contentType: "application/x-ndjson", body: pullStream(source) };
}
