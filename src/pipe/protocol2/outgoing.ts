import { messageOf } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { bufferOf, EMPTY, isBytes, kindOfCall } from "../../event/body.ts";
import { RESTPIPE } from "../../event/callers.ts";
import { CODE, ended, refusal, refuse } from "../../event/failure.ts";
import { isHeaderValue } from "../../event/headers.ts";
import type { Lifetime } from "../../event/lifetime.ts";
import type { Message, PipeEvent, Reply } from "../../event/types.ts";
import { decode, encodeHead, protocol2 } from "../../wire/codec.ts";
import { FLAG, FRAME, type Frame, ProtocolError } from "../../wire/frame.ts";
import type { CallFilter, Pipe } from "../pipe.ts";
import type { Queued } from "../writer.ts";
import { BodyReceiver, type WindowPool } from "./body-receiver.ts";
import { BodySender } from "./body-sender.ts";
import { CallTable } from "./call-table.ts";
import { headOf } from "./event-head.ts";

/** What both halves of a protocol 2 pipe need of it. */
export interface PipeCore extends Pick<Pipe, "writer" | "traffic" | "peer" | "nextId"> {
  readonly pool: WindowPool;
  /** A call has left its table. */
  settled(): void;
}

interface Outgoing {
  readonly id: number;
  readonly lifetime: Lifetime;
  readonly sentAt: number;
  /** Resolves the call. It is set only until the reply starts. */
  resolve: ((reply: Reply) => void) | undefined;
  upload: BodySender | undefined;
  download: BodyReceiver | undefined;
  extended: boolean;
  readonly event: PipeEvent;
  trailers: Message["trailers"];
}

/** The body if it fits in the first frame. */
export function inlineBody({ body }: Message): Uint8Array | undefined {
  return isBytes(body) && body.length <= LIMITS.inlineBodyBytes ? body : undefined;
}

export function headFrame(type: number, id: number, payload: Uint8Array, inline: Uint8Array | undefined): Queued {
  return { type, flags: inline ? 0 : FLAG.stream, id, payload, tail: inline ?? EMPTY };
}

export function streamLength(message: Message): number | undefined {
  return isBytes(message.body) ? message.body.length : message.length;
}

export function lengthOf(message: { length?: unknown }): number | undefined {
  return message.length === null || message.length === undefined ? undefined : Number(message.length);
}

export function readTrailers({ payload }: Frame, into: Message["trailers"]): void {
  if (into && payload.length <= LIMITS.headBytes) into.block = bufferOf(payload).toString("latin1");
}

export function credit(pipe: PipeCore, type: number, id: number, bytes: number): void {
  pipe.writer.send(type, id, protocol2.Credit.encode({ bytes }).finish());
}

/** The half of a protocol 2 pipe that sends events and waits for their replies. */
export class OutgoingCalls {
  readonly calls = new CallTable<Outgoing>();

  constructor(private readonly pipe: PipeCore) {}

  call(event: PipeEvent): Promise<Reply> {
    const { lifetime } = event;
    const { writer } = this.pipe;
    const inline = inlineBody(event);
    const fields = headOf(event, this.pipe.peer, inline ? undefined : streamLength(event));
    const head = encodeHead(protocol2.Event, fields, inline ?? EMPTY);
    if (head.length > LIMITS.headBytes) {
      const message = `The path and headers come to over ${LIMITS.headBytes} bytes.`;
      return Promise.resolve(refuse(event, "HeadersTooLarge", message));
    }
    const id = this.pipe.nextId(this.calls);
    return new Promise((resolve) => {
      const call: Outgoing = {
        id,
        lifetime,
        sentAt: performance.now(),
        resolve,
        upload: undefined,
        download: undefined,
        extended: false,
        event,
        trailers: undefined,
      };
      this.calls.add(call);
      writer.sendHead(headFrame(FRAME.event, id, head, inline), inline !== undefined && this.calls.size === 1);
      if (!inline) {
        call.upload = new BodySender(writer, FRAME.eventChunk, id);
        call.upload
          .send(event, () => lifetime.touch())
          .catch((error) => {
            const message = `The request body was cut short: ${messageOf(error)}`;
            this.cancel(call, refusal("BadRequest", message, "unknown"));
          });
      }
      lifetime.onEnd(() => {
        if (this.calls.holds(call)) this.cancel(call, ended(lifetime, "unknown"));
      });
    });
  }

  /** A frame for a call that is no longer here crossed its cancel on the way, and is dropped. */
  onFrame(frame: Frame): void {
    const call = this.calls.get(frame.id);
    if (!call) return;
    if (frame.type === FRAME.reply) this.onReply(frame, call);
    else if (frame.type === FRAME.replyChunk) {
      if (call.download?.push(frame)) this.remove(call);
    } else if (frame.type === FRAME.eventCredit) call.upload?.grant(decode(protocol2.Credit, frame.payload).bytes);
    else if (frame.type === FRAME.replyTrailers) readTrailers(frame, call.trailers);
    else if (frame.type === FRAME.abort) {
      const message = `The reply was cut short: ${decode(protocol2.Cancel, frame.payload).reason}`;
      this.fail(call, refusal("BadGateway", message, "unknown"), message);
    } else if (frame.type === FRAME.extend && !call.extended) {
      call.extended = true;
      call.lifetime.extend(decode(protocol2.Extend, frame.payload).timeoutMs);
    }
  }

  abandon(reason: string): void {
    const message = `The pipe to ${this.pipe.peer.name} was lost: ${reason}.`;
    for (const call of this.calls.all()) this.fail(call, refusal("PipeLost", message, "unknown"), message);
  }

  cut(which: CallFilter, reply: () => Reply): number {
    const calls = this.calls.all().filter(({ lifetime, event }) => which(lifetime, kindOfCall(event)));
    for (const call of calls) this.cancel(call, reply());
    return calls.length;
  }

  private onReply({ id, flags, payload }: Frame, call: Outgoing): void {
    const { resolve } = call;
    if (!resolve) throw new ProtocolError("it replied twice to one event");
    const head = decode(protocol2.Reply, payload);
    const reply: Reply = {
      status: head.status >= 200 && head.status <= 599 ? head.status : 502,
      code: head.code,
      contentType: isHeaderValue(head.contentType) ? head.contentType : "",
      headers: head.headers,
      body: head.body.length ? head.body : EMPTY,
      length: lengthOf(head),
      delivery: head.code !== CODE.refused ? undefined : head.notSent ? "not-sent" : "unknown",
      recorded: head.recorded,
      client: head.client && this.pipe.peer.role === "server" ? head.client : undefined,
    };
    if (head.status === 101 && call.event.upgrade && isHeaderValue(head.upgrade))
      Object.assign(reply, { status: 101, upgrade: head.upgrade });
    const { pool } = this.pipe;
    const ms = performance.now() - call.sentAt;
    pool.shortestTripMs = Math.min(pool.shortestTripMs, ms);
    if (call.event.caller !== RESTPIPE) this.pipe.traffic.count(reply, ms);
    call.resolve = undefined;
    if (flags & FLAG.stream) {
      call.download = new BodyReceiver(pool, reply.length, {
        grant: (bytes) => credit(this.pipe, FRAME.replyCredit, id, bytes),
        cancel: () => this.cancel(call, refusal("Cancelled", "The caller left.", "unknown")),
      });
      reply.body = call.download.stream;
      if (call.event.trailers) reply.trailers = call.trailers = { block: "" };
      // A body that arrived whole and was never read must still give its window back.
      call.lifetime.onEnd(() => call.download?.fail(new Error("The call is over."), true));
    } else this.remove(call);
    resolve(reply);
  }

  private cancel(call: Outgoing, reply: Reply): void {
    if (!this.calls.holds(call)) return;
    const reason = call.lifetime.ending === "timeout" ? "timeout" : "cancelled";
    this.pipe.writer.send(FRAME.cancel, call.id, protocol2.Cancel.encode({ reason }).finish());
    this.fail(call, reply, "The call was cancelled.");
  }

  private fail(call: Outgoing, reply: Reply, message: string): void {
    if (call.resolve && call.event.caller !== RESTPIPE) this.pipe.traffic.count(reply, performance.now() - call.sentAt);
    call.resolve?.(reply);
    call.download?.fail(new Error(message));
    this.remove(call);
  }

  private remove(call: Outgoing): void {
    if (!this.calls.delete(call)) return;
    call.upload?.stop();
    this.pipe.settled();
  }
}
