import { LIMITS } from "../../base/limits.ts";
import { INSTALLED, VERSION } from "../../base/version.ts";
import { discard } from "../../event/body.ts";
import { ended, refusal, refuse } from "../../event/failure.ts";
import type { Lifetime } from "../../event/lifetime.ts";
import type { PipeEvent, Reply } from "../../event/types.ts";
import { noteCall } from "../../runtime/garbage.ts";
import { decode, protocol2 } from "../../wire/codec.ts";
import { FRAME, type Frame, ProtocolError } from "../../wire/frame.ts";
import { forLevel } from "../older-peers.ts";
import { type CallFilter, type CloseReason, Pipe, type PipeOptions } from "../pipe.ts";
import type { WindowPool } from "./body-receiver.ts";
import { IncomingCalls } from "./incoming.ts";
import { OutgoingCalls, type PipeCore } from "./outgoing.ts";
import { Throughput } from "./throughput.ts";

const DRAINING = "draining";
/** See `Hello.level`. */
const LEVEL = 4;

export function encodeGoAway({ code, reason }: CloseReason): Uint8Array {
  return protocol2.GoAway.encode({ code, reason }).finish();
}

/** A pipe that speaks protocol 2: hello, go-away, and the calls in each direction. */
export class Protocol2Pipe extends Pipe implements PipeCore {
  readonly protocol = 2;
  readonly pool: WindowPool = {
    free: LIMITS.pipeWindowBytes,
    finished: 0,
    throughput: new Throughput(),
    jitterMs: this.options.jitterMs ?? 0,
    shortestTripMs: Number.POSITIVE_INFINITY,
  };
  private readonly outgoing = new OutgoingCalls(this);
  private incoming: IncomingCalls | undefined;
  private greetedAt = 0;
  private drainReason = "";
  /** The peer has sent its go-away, so no event is still on the way. */
  private peerDraining = false;

  constructor(options: PipeOptions) {
    super(options, true, LIMITS.greetingBytes);
  }

  get inflight(): number {
    return this.outgoing.calls.size + (this.incoming?.calls.size ?? 0);
  }

  /** Whether it would take another call. */
  get hasRoom(): boolean {
    return this.outgoing.calls.size < LIMITS.callsPerPipe && this.writer.unsentBytes <= LIMITS.congestedBytes;
  }

  lifetimes(): Lifetime[] {
    return [...this.outgoing.calls.all(), ...(this.incoming?.calls.all() ?? [])].map(({ lifetime }) => lifetime);
  }

  cut(which: CallFilter, reason: string): number {
    const reply = (): Reply => refusal("PipeLost", `The call was cut short: ${reason}.`, "unknown");
    return this.outgoing.cut(which, reply) + (this.incoming?.cut(which, reply, reason) ?? 0);
  }

  protected get mayBeat(): boolean {
    return this.state !== "greeting";
  }

  start(): void {
    if (!this.options.dialled) return;
    this.greetedAt = performance.now();
    this.writer.send(
      FRAME.hello,
      0,
      protocol2.Hello.encode({
        version: VERSION,
        level: LEVEL,
        installed: INSTALLED?.version,
        probe: this.options.probe,
        heartbeatMs: this.options.pace && Math.ceil(this.options.pace.wishMs),
        offers: this.options.offers?.(),
      }).finish(),
    );
  }

  call(event: PipeEvent): Promise<Reply> {
    if (event.lifetime.ending) {
      discard(event.body);
      return Promise.resolve(ended(event.lifetime, "not-sent"));
    }
    if (this.state === "closed")
      return Promise.resolve(refuse(event, "NoPipe", `The pipe to ${this.peer.name} is closed.`));
    if (!this.hasRoom) {
      return Promise.resolve(refuse(event, "Busy", `The pipe to ${this.peer.name} is full. Try again later.`));
    }
    const sent = this.peerLevel >= LEVEL ? event : forLevel(event, this.peer, this.peerLevel);
    if ("status" in sent) return Promise.resolve(sent);
    this.expectAnswer();
    return this.outgoing.call(sent);
  }

  drain(reason: string): void {
    if (this.state === "greeting") this.close({ code: DRAINING, reason });
    if (this.state !== "open") return;
    this.state = "draining";
    this.drainReason = reason;
    this.writer.send(FRAME.goAway, 0, encodeGoAway({ code: DRAINING, reason }));
    this.options.owner.draining(this);
  }

  override dismiss(why: CloseReason): void {
    this.writer.send(FRAME.goAway, 0, encodeGoAway(why));
    this.close(why, !this.writer.blocked);
  }

  settled(): void {
    this.pool.finished++;
    noteCall();
    if (this.peerDraining && this.inflight === 0) this.close({ code: DRAINING, reason: this.drainReason }, true);
  }

  protected override measured(roundTripMs: number): void {
    super.measured(roundTripMs);
    this.pool.shortestTripMs = Math.min(this.pool.shortestTripMs, roundTripMs);
  }

  protected abandon(reason: string): void {
    this.outgoing.abandon(reason);
    this.incoming?.abandon();
  }

  protected onFrame(frame: Frame): void {
    if (frame.type === FRAME.goAway) this.onGoAway(decode(protocol2.GoAway, frame.payload));
    else if (!this.incoming) this.onGreeting(frame);
    else if (frame.type & 0x80) this.outgoing.onFrame(frame);
    else this.incoming.onFrame(frame);
  }

  private onGreeting({ type, payload }: Frame): void {
    if (type === FRAME.event) throw new ProtocolError("it sent an event before the hello");
    const { dialled, owner, heartbeats } = this.options;
    if (type !== (dialled ? FRAME.helloReply : FRAME.hello)) return;
    const hello = decode(protocol2.Hello, payload);
    this.peerLevel = hello.level;
    this.peerInstalled = hello.installed.slice(0, 64);
    this.peerOffers = hello.offers.slice(0, 64);
    this.peerVersion = hello.version.slice(0, 64);
    const longestMs = this.options.pace?.wishMs ?? heartbeats.longestIntervalMs;
    const heartbeatMs = Math.min(
      hello.heartbeatMs,
      longestMs,
      this.options.longestPauseOf?.(this.peer.name) ?? longestMs,
    );
    if (heartbeatMs) this.useHeartbeat(heartbeatMs);
    const answer = { version: VERSION, level: LEVEL, heartbeatMs: Math.ceil(heartbeatMs) || undefined };
    if (dialled) this.measured(performance.now() - this.greetedAt);
    else this.writer.send(FRAME.helloReply, 0, protocol2.Hello.encode(answer).finish());
    if (dialled ? this.options.probe : hello.probe) {
      this.close({ code: "probed", reason: "it was only a check" }, true);
      return;
    }
    this.state = "open";
    this.decoder.maxPayload = LIMITS.frameBytes;
    // Stream windows are sized by the round trip, so this end needs one of its own from the start.
    if (!dialled) this.sendHeartbeat();
    this.incoming = new IncomingCalls(this, owner.opened(this));
  }

  private onGoAway({ code, reason }: CloseReason): void {
    const why = { code: code.slice(0, 32), reason: reason.slice(0, 500) };
    if (code !== DRAINING) {
      this.close(why);
      return;
    }
    this.drain(why.reason);
    this.peerDraining = true;
    this.settled();
  }
}
