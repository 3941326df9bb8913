import { messageOf } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { discard, EMPTY } from "../../event/body.ts";
import { noRoom, ownerOf } from "../../event/buffer-budget.ts";
import { FRONT } from "../../event/callers.ts";
import { createEvent } from "../../event/create.ts";
import { CODE, ended, Refused, refusal } from "../../event/failure.ts";
import { Lifetime } from "../../event/lifetime.ts";
import type { Caller, PipeEvent, Reply, Route } from "../../event/types.ts";
import { decode, protocol1 } from "../../wire/codec.ts";
import { FRAME, type Frame, ProtocolError } from "../../wire/frame.ts";
import { forLevel } from "../older-peers.ts";
import { type CallFilter, Pipe, type PipeOptions } from "../pipe.ts";
import { watchExpiry } from "./expiry.ts";
import { FrameThrottle } from "./frame-throttle.ts";
import { decodeEvent, decodeReply, encodeFailure, encodeReply, eventFields } from "./messages.ts";

interface PendingEvent {
  readonly event: PipeEvent;
  readonly resolve: (reply: Reply) => void;
  sent: boolean;
}

/** A pipe to RestPipe 0.2: whole text bodies, no hello, no cancel, and one frame to a TLS record. */
export class Protocol1Pipe extends Pipe {
  readonly protocol = 1;
  private route: Route | undefined;
  private readonly outgoing = new Map<number, PendingEvent>();
  private readonly incoming = new Map<number, Lifetime>();
  /** The size of the events in `incoming`. Protocol 1 has no credit to bound it. */
  private incomingBytes = 0;
  private readonly throttle: FrameThrottle;
  private drainReason = "";
  private expiryWatch: Timer | undefined;

  /** `timeoutMs` is for incoming events, which carry none. */
  constructor(
    options: PipeOptions,
    private readonly timeoutMs: number,
  ) {
    const maxPayload = options.buffers.maxBody + LIMITS.headBytes;
    super(options, false, maxPayload);
    this.throttle = new FrameThrottle(
      options.connection,
      { buffers: options.buffers, owner: ownerOf(options.peer) },
      maxPayload,
      {
        forward: (bytes) => super.receive(bytes),
        skipped: (type, id) => this.onSkipped(type, id),
        stalled: () => this.close({ code: "silent", reason: "a frame stood still while others waited for its room" }),
      },
    );
  }

  override receive(bytes: Uint8Array): void {
    if (this.state !== "closed") this.throttle.push(bytes);
  }

  lifetimes(): Lifetime[] {
    return [...Array.from(this.outgoing.values(), ({ event }) => event.lifetime), ...this.incoming.values()];
  }

  cut(which: CallFilter, reason: string): number {
    const outgoing = [...this.outgoing].filter(([, { event }]) => which(event.lifetime, "call"));
    const incoming = [...this.incoming.values()].filter((lifetime) => !lifetime.ending && which(lifetime, "call"));
    for (const [id, call] of outgoing)
      this.finish(id, call, refusal("PipeLost", `The call was cut short: ${reason}.`, "unknown"));
    for (const lifetime of incoming) lifetime.end("cancelled");
    return outgoing.length + incoming.length;
  }

  get inflight(): number {
    return this.outgoing.size + this.incoming.size;
  }

  /** A 0.2 client expects no heartbeat from its server. */
  protected get mayBeat(): boolean {
    return this.options.dialled;
  }

  /**
   * 0.2 answers nothing while a handler runs, so the pipe is as patient as 0.2 itself: a 0.2 client counts the timeout
   * from its next heartbeat, and a 0.2 server waits for two heartbeats.
   */
  protected override get patienceMs(): number {
    const { intervalMs, timeoutMs } = this.options.heartbeats;
    return this.throttle.waiting ? Number.POSITIVE_INFINITY : intervalMs + Math.max(intervalMs, timeoutMs);
  }

  /** With no hello, the server's first frame is the only sign that it accepted our certificate. */
  start(): void {
    if (this.options.dialled) this.sendHeartbeat();
    else this.open();
  }

  async call(given: PipeEvent): Promise<Reply> {
    const event = forLevel(given, this.peer, -1);
    if ("status" in event) return event;
    const reply = await this.send(event);
    if (event.verb !== "head") return reply;
    // 0.2 does not fall back from HEAD to GET. No handler ran, so asking again cannot run one twice.
    const missing = reply.code === CODE.noHandler || (reply.status === 403 && reply.delivery === "not-sent");
    const whole = missing ? await this.send({ ...event, verb: "get", body: EMPTY }) : reply;
    return { ...whole, length: (whole.body as Uint8Array).length };
  }

  drain(reason: string): void {
    if (this.state === "greeting") this.close({ code: "draining", reason });
    if (this.state !== "open") return;
    this.state = "draining";
    this.drainReason = reason;
    this.options.owner.draining(this);
    this.settled();
  }

  protected abandon(reason: string): void {
    clearInterval(this.expiryWatch);
    this.throttle.close();
    const message = `The pipe to ${this.peer.name} was lost: ${reason}.`;
    for (const call of this.outgoing.values())
      call.resolve(refusal("PipeLost", message, call.sent ? "unknown" : "not-sent"));
    this.outgoing.clear();
    for (const lifetime of this.incoming.values()) lifetime.end("cancelled");
  }

  protected onFrame(frame: Frame): void {
    const route = this.route ?? this.open();
    if (frame.type === FRAME.event1) this.onEvent(frame, route);
    const call = frame.type === FRAME.reply1 ? this.outgoing.get(frame.id) : undefined;
    if (call?.sent) this.throttle.keepFor(call.event.lifetime);
    if (call?.sent) this.finish(frame.id, call, decodeReply(decode(protocol1.EventReply, frame.payload), call.event));
  }

  private onSkipped(type: number, id: number): void {
    const call = type === FRAME.reply1 ? this.outgoing.get(id) : undefined;
    if (call)
      this.finish(id, call, refusal("BadGateway", "There was no room for the reply (--max-buffered).", "unknown"));
    if (type === FRAME.event1) this.writer.send(FRAME.reply1, id, encodeFailure(noRoom().reply));
  }

  private open(): Route {
    this.state = "open";
    this.expiryWatch = watchExpiry(this);
    this.route = this.options.owner.opened(this);
    return this.route;
  }

  private get congested(): boolean {
    return this.writer.unsentBytes > LIMITS.congestedBytes;
  }

  private send(event: PipeEvent): Promise<Reply> {
    const id = this.nextId(this.outgoing);
    return new Promise((resolve) => {
      const call: PendingEvent = { event, resolve, sent: false };
      this.outgoing.set(id, call);
      event.lifetime.onEnd(() => this.finish(id, call, ended(event.lifetime, call.sent ? "unknown" : "not-sent")));
      this.transmit(id, call).catch((error) => {
        discard(event.body);
        this.finish(id, call, error instanceof Refused ? error.reply : refusal("Internal", messageOf(error)));
      });
    });
  }

  private async transmit(id: number, call: PendingEvent): Promise<void> {
    if (this.state === "closed") throw new Refused("NoPipe", `The pipe to ${this.peer.name} is closed.`);
    const fields = await eventFields(call.event, this.peer.role, this.options.buffers);
    if (this.outgoing.size > LIMITS.callsPerPipe || this.congested) {
      throw new Refused("Busy", `The pipe to ${this.peer.name} is full. Try again later.`);
    }
    if (this.outgoing.get(id) !== call) return;
    call.sent = true;
    this.writer.send(FRAME.event1, id, protocol1.Event.encode(fields).finish());
  }

  private finish(id: number, call: PendingEvent, reply: Reply): void {
    if (this.outgoing.get(id) !== call) return;
    this.outgoing.delete(id);
    this.traffic.count(reply, performance.now() - call.event.lifetime.startedAt);
    call.resolve(reply);
    this.settled();
  }

  private onEvent({ id, payload }: Frame, route: Route): void {
    if (this.incoming.has(id)) throw new ProtocolError("it reused the id of a call in flight");
    const lifetime = new Lifetime(this.timeoutMs);
    const caller: Caller = this.peer.role === "client" ? { kind: "client", peer: this.peer, permit: [] } : FRONT;
    const event = createEvent({ ...decodeEvent(decode(protocol1.Event, payload)), caller, lifetime });
    const full = this.incoming.size >= LIMITS.callsPerPipe || this.incomingBytes > LIMITS.unsentBytes || this.congested;
    this.throttle.keepFor(lifetime);
    this.incoming.set(id, lifetime);
    this.incomingBytes += payload.length;
    void this.answer(id, event, full ? async (): Promise<Reply> => refusal("Busy", "The pipe is full.") : route).then(
      () => {
        this.incoming.delete(id);
        this.incomingBytes -= payload.length;
        lifetime.end("done");
        this.settled();
      },
    );
  }

  private async answer(id: number, event: PipeEvent, route: Route): Promise<void> {
    const reply = await route(event).catch((error) => refusal("Internal", messageOf(error), "unknown"));
    this.traffic.count(reply, performance.now() - event.lifetime.startedAt);
    const payload = await encodeReply(reply, this.options.buffers, event.lifetime);
    if (this.writer.unsentBytes <= LIMITS.unsentBytes) this.writer.send(FRAME.reply1, id, payload);
    else this.close({ code: "protocol", reason: "it does not read what it asks for" });
  }

  private settled(): void {
    if (this.state === "draining" && this.inflight === 0)
      this.close({ code: "draining", reason: this.drainReason }, true);
  }
}
