import { ignore, messageOf } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import type { CallKind } from "../../event/body.ts";
import { discard, EMPTY, kindOfCall } from "../../event/body.ts";
import { RESTPIPE } from "../../event/callers.ts";
import { refusal } from "../../event/failure.ts";
import { type Ending, Lifetime } from "../../event/lifetime.ts";
import type { Message, Reply, Route } from "../../event/types.ts";
import { decode, encodeHead, protocol2 } from "../../wire/codec.ts";
import { FLAG, FRAME, type Frame, ProtocolError } from "../../wire/frame.ts";
import type { CallFilter } from "../pipe.ts";
import { BodyReceiver } from "./body-receiver.ts";
import { BodySender } from "./body-sender.ts";
import { CallTable } from "./call-table.ts";
import { eventIn } from "./event-head.ts";
import { credit, headFrame, inlineBody, lengthOf, type PipeCore, readTrailers, streamLength } from "./outgoing.ts";

interface Incoming {
  readonly id: number;
  readonly lifetime: Lifetime;
  readonly kind: CallKind;
  upload: BodyReceiver | undefined;
  download: BodySender | undefined;
  readonly trailers: Message["trailers"];
}

const LONGEST_MS = LIMITS.timeoutSeconds * 1000;

/** The half of a protocol 2 pipe that takes events, gives them to a route and sends back its replies. */
export class IncomingCalls {
  readonly calls = new CallTable<Incoming>();

  constructor(
    private readonly pipe: PipeCore,
    private readonly route: Route,
  ) {}

  onFrame(frame: Frame): void {
    const call = this.calls.get(frame.id);
    if (frame.type === FRAME.event) {
      if (call) throw new ProtocolError("it reused the id of a call in flight");
      this.onEvent(frame);
    } else if (!call) return;
    else if (frame.type === FRAME.eventChunk) {
      call.lifetime.touch();
      call.upload?.push(frame);
    } else if (frame.type === FRAME.replyCredit) call.download?.grant(decode(protocol2.Credit, frame.payload).bytes);
    else if (frame.type === FRAME.eventTrailers) readTrailers(frame, call.trailers);
    else if (frame.type === FRAME.cancel) {
      const { reason } = decode(protocol2.Cancel, frame.payload);
      this.remove(call, reason === "timeout" ? "timeout" : "cancelled");
    }
  }

  abandon(): void {
    for (const call of this.calls.all()) this.remove(call, "cancelled");
  }

  cut(which: CallFilter, reply: () => Reply, reason: string): number {
    const calls = this.calls.all().filter(({ lifetime, kind }) => which(lifetime, kind));
    for (const call of calls) {
      if (call.download) this.abort(call, reason);
      else this.reply(call, reply(), "cancelled");
    }
    return calls.length;
  }

  private abort(call: Incoming, reason: string): void {
    if (!this.calls.holds(call)) return;
    this.pipe.writer.send(FRAME.abort, call.id, protocol2.Cancel.encode({ reason: reason.slice(0, 1000) }).finish());
    this.remove(call, "cancelled");
  }

  private onEvent({ id, flags, payload }: Frame): void {
    const head = decode(protocol2.Event, payload);
    if (head.body.length > LIMITS.inlineBodyBytes || payload.length - head.body.length > LIMITS.headBytes) {
      throw new ProtocolError("it sent an event that is too large for one frame");
    }
    const lifetime = new Lifetime(Math.min(head.timeoutMs || LONGEST_MS, LONGEST_MS), head.firm);
    const event = eventIn(head, this.pipe.peer, lifetime);
    const call: Incoming = {
      id,
      lifetime,
      kind: kindOfCall(event),
      upload: undefined,
      download: undefined,
      trailers: event.trailers,
    };
    this.calls.add(call);
    if (this.calls.size > LIMITS.callsPerPipe) {
      this.reply(call, refusal("Busy", `The pipe already carries ${LIMITS.callsPerPipe} calls.`));
      return;
    }
    lifetime.onExtend = (timeoutMs): void => {
      this.pipe.writer.send(FRAME.extend, id, protocol2.Extend.encode({ timeoutMs }).finish());
    };
    if (flags & FLAG.stream) {
      const grant = (bytes: number): void => credit(this.pipe, FRAME.eventCredit, id, bytes);
      event.length = lengthOf(head);
      call.upload = new BodyReceiver(this.pipe.pool, event.length, { grant, cancel: ignore });
      event.body = call.upload.stream;
    }
    const answer = (reply: Reply): void => {
      if (event.caller !== RESTPIPE) this.pipe.traffic.count(reply, performance.now() - lifetime.startedAt);
      this.reply(call, reply);
    };
    this.route(event).then(answer, (error) => answer(refusal("Internal", messageOf(error), "unknown")));
  }

  private reply(call: Incoming, reply: Reply, ending: Ending = "done"): void {
    if (!this.calls.holds(call)) {
      discard(reply.body);
      return;
    }
    const { id } = call;
    const { writer } = this.pipe;
    // On a congested pipe a body waits as a stream, in its handler's slot, and not in the writer's queue.
    const congested = writer.unsentBytes > LIMITS.congestedBytes && (streamLength(reply) ?? 0) > 1024;
    const inline = congested ? undefined : inlineBody(reply);
    const fields = {
      status: reply.status,
      code: reply.code,
      contentType: reply.contentType,
      headers: reply.headers,
      length: !inline ? streamLength(reply) : inline.length ? undefined : reply.length,
      notSent: reply.delivery === "not-sent",
      recorded: reply.recorded,
      upgrade: reply.upgrade,
      client: reply.client,
    };
    const head = encodeHead(protocol2.Reply, fields, inline ?? EMPTY);
    if (head.length > LIMITS.headBytes) {
      discard(reply.body);
      this.reply(call, refusal("BadGateway", `The reply's headers are over ${LIMITS.headBytes} bytes.`, "unknown"));
      return;
    }
    writer.sendHead(headFrame(FRAME.reply, id, head, inline), inline !== undefined && this.calls.size === 1);
    if (inline) {
      this.remove(call, ending);
      return;
    }
    call.lifetime.replied();
    call.download = new BodySender(writer, FRAME.replyChunk, id);
    call.download.send(reply).then(
      () => this.remove(call, "done"),
      (error) => this.abort(call, messageOf(error)),
    );
  }

  private remove(call: Incoming, ending: Ending): void {
    if (!this.calls.delete(call)) return;
    call.download?.stop();
    call.upload?.fail(new Error("The request body was cut short: the call is over."), true);
    call.lifetime.end(ending);
    this.pipe.settled();
  }
}
