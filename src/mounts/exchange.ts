import { ignore, messageOf } from "../base/errors.ts";
import { Wakeup } from "../base/wait.ts";
import { EMPTY, isBytes, streamOf } from "../event/body.ts";
import { refusal } from "../event/failure.ts";
import { byName, fromBlock, toBlock } from "../event/headers.ts";
import { hasNoBody, toChunk } from "../event/http.ts";
import type { MountEvent } from "../event/mount.ts";
import { spellingLine } from "../event/spelling.ts";
import { type BodyReader, pullStream } from "../event/streams.ts";
import type { Message, Reply } from "../event/types.ts";
import { ResponseReader } from "../runtime/response-reader.ts";
import type { SocketReader, StreamSocket } from "../transport/stream-socket.ts";
import type { ServicePool } from "./service-pool.ts";
import { readHead, type ServiceReply } from "./service-reply.ts";
import { spliceService } from "./tcp.ts";

export interface ServiceCall {
  /** The forward's noun. */
  readonly name: string;
  readonly event: MountEvent;
  /** The request line and the fields, with their empty line. */
  readonly head: string;
  readonly pool: ServicePool;
  /** Whether the connection has carried a request before. */
  readonly kept: boolean;
}

/** With this much of the reply unread, the service is made to wait. */
const UNREAD_BYTES = 64 * 1024;
/** A larger piece goes on by itself, and is not copied to join the next. */
const JOINED_BYTES = 32 * 1024;
/**
 * How long an upload may pause after a redirect, or go on after an error. Most callers stop uploading when they see
 * either.
 */
const UNWANTED_UPLOAD_MS = 1000;

function lastChunk({ trailers }: Message): Uint8Array {
  const fields = fromBlock(trailers?.block ?? "").map(([name, value]) => `${name}: ${value}\r\n`);
  return Buffer.from(`0\r\n${fields.join("")}\r\n`, "latin1");
}

/**
 * One request and its response, on one connection. They are two streams, and each ends by itself. But a call is over
 * when its reply is, so the end of an early reply is held back until the service has had the whole request.
 */
export class Exchange implements SocketReader {
  private readonly response: ResponseReader;
  private answer: ServiceReply | undefined;
  /** Resolves the call. It is set only until the reply starts. */
  private resolve: ((reply: Reply) => void) | undefined;
  private upload: "moving" | "whole" | "refused" = "moving";
  private source: BodyReader | undefined;
  private unread = 0;
  private readonly changed = new Wakeup();
  private patience: Timer | undefined;
  private reusable = true;
  /** Set once, when the connection is let go. */
  private outcome: "done" | Error | undefined;

  constructor(
    private readonly socket: StreamSocket,
    private readonly call: ServiceCall,
  ) {
    this.response = new ResponseReader(call.event.verb === "head");
    socket.reader = this;
  }

  run(): Promise<Reply> {
    return new Promise((resolve) => {
      const { event, head } = this.call;
      this.resolve = resolve;
      event.lifetime.onEnd(() => this.outcome ?? this.fail("the call is over"));
      // A small body is written together with the head, since small servers read once and expect the whole request to
      // be there.
      const start = Buffer.from(head, "latin1");
      const whole = event.upgrade ? EMPTY : isBytes(event.body) ? event.body : undefined;
      const written = this.socket.write(whole?.length ? Buffer.concat([start, whole]) : start);
      if (whole && written === true) this.upload = "whole";
      else {
        this.send(written).then(
          (sent) => this.uploaded(sent),
          (error) => this.fail(`the request body was cut short: ${messageOf(error)}`),
        );
      }
    });
  }

  data(bytes: Buffer): void {
    const { response } = this;
    response.push(bytes);
    this.unread += bytes.length;
    if (response.fault) this.fail(`its response is not valid HTTP: ${response.fault}`);
    else this.advance();
    if (this.unread > UNREAD_BYTES && !this.outcome && this.answer && !response.complete) this.socket.pause();
  }

  ended(): void {
    this.reusable = false;
    this.response.finish();
    if (this.response.complete) this.advance();
    else this.closed("it closed the connection");
  }

  closed(cause: string): void {
    const { response, answer, call } = this;
    this.reusable = false;
    if (this.upload === "moving") this.upload = "refused";
    // A service that refuses a request and closes without reading its body causes a reset. The refusal has still
    // arrived, so the reset counts as its end.
    if (answer?.unframed && answer.reply.status >= 400 && this.hasBody) response.finish();
    if (call.kept && !response.started) call.pool.shun();
    if (response.complete) this.advance();
    else this.fail(cause);
  }

  private get hasBody(): boolean {
    return !isBytes(this.call.event.body) || this.call.event.body.length > 0;
  }

  /** Sends a streamed body. Resolves with whether the service took it all, and rejects if the body's source fails. */
  private async send(head: boolean | Promise<boolean>): Promise<boolean> {
    const { body, length } = this.call.event;
    if (isBytes(body) || this.call.event.upgrade) return head;
    const source = body.getReader();
    this.source = source;
    if (!(await head)) return false;
    // A body of known length ends with its last byte, since the service may answer before the stream reports its end.
    for (let sent = 0; sent !== length; ) {
      const { value } = await source.read();
      if (this.outcome) return false;
      if (!value && length === undefined) return this.socket.write(lastChunk(this.call.event));
      sent += value?.length ?? 0;
      if (!value || sent > (length ?? sent)) throw new Error(`it was announced as ${length} bytes`);
      if (value.length && !(await this.socket.write(length === undefined ? toChunk(value) : value))) return false;
      if (this.answer && this.answer.reply.status < 400) this.patience?.refresh();
    }
    return true;
  }

  /**
   * Notes that the upload is over. A refused write is not yet a failure: whatever the service had sent still arrives,
   * and then the connection's end.
   */
  private uploaded(whole: boolean): void {
    if (this.upload !== "moving" || this.outcome) return;
    this.upload = whole ? "whole" : "refused";
    this.advance();
  }

  private advance(): void {
    const { response } = this;
    if (!response.head || this.outcome) return;
    const answer = this.answer ?? readHead(response.head, !!this.call.event.upgrade);
    if (typeof answer === "string") {
      this.fail(answer);
      return;
    }
    if (!this.answer && !this.call.event.base)
      answer.reply.headers += spellingLine(response.head.reason, response.head.fields);
    if (response.switched) {
      const { event, name } = this.call;
      this.settle("done");
      this.resolve?.({ ...answer.reply, body: spliceService(this.socket, event, name, response.switched) });
      return;
    }
    if (!this.answer && answer.counted !== undefined) response.expect(answer.counted);
    this.answer = answer;
    if (this.call.event.trailers && answer.reply.length === undefined) {
      answer.reply.trailers ??= { block: "" };
      if (response.complete) answer.reply.trailers.block = toBlock(byName(response.fields));
    }
    if (response.complete && this.upload === "moving") this.awaitUpload(answer.reply, response.head.keepAlive);
    if (response.complete && this.upload !== "moving") this.finish(answer.reply, response.head.keepAlive);
    if (this.resolve) this.startReply(answer.reply, this.resolve);
    this.changed.wake();
  }

  private awaitUpload({ status }: Reply, keepAlive: boolean): void {
    // The service may never have read the body, and would then take the rest of it for the next request.
    this.reusable = false;
    // A service that answers with an error and closes the connection wants no more of the body (RFC 9112 section 9.5).
    if (status >= 400 && !keepAlive) this.upload = "refused";
    else if (status >= 300) this.patience ??= setTimeout(() => this.uploaded(false), UNWANTED_UPLOAD_MS);
    else {
      const { timeoutMs } = this.call.event.lifetime;
      const stalled = `it answered ${status}, and then the upload stood still for ${timeoutMs / 1000} s`;
      this.patience ??= setTimeout(() => this.fail(stalled), timeoutMs);
    }
  }

  private startReply(reply: Reply, resolve: (reply: Reply) => void): void {
    if (this.outcome) reply.body = reply.trailers?.block ? streamOf(this.takePieces()) : this.takePieces();
    // A reply with no body has no end to hold back, so its head waits for the upload instead.
    else if (hasNoBody(this.call.event.verb, reply.status)) return;
    else {
      // The length is dropped because the front gathers a short reply of known length, and a caller that waits for the
      // reply's start would then never go on uploading.
      if (this.upload === "moving" && reply.status < 300) reply.length = undefined;
      reply.body = pullStream({ read: () => this.read(), close: () => this.outcome ?? this.fail("the caller left") });
    }
    this.resolve = undefined;
    resolve(reply);
  }

  private takePieces(): Uint8Array {
    const pieces = this.response.pieces.splice(0);
    return pieces.length > 1 ? Buffer.concat(pieces) : (pieces[0] ?? EMPTY);
  }

  private async read(): Promise<Uint8Array | undefined> {
    for (;;) {
      const { pieces } = this.response;
      if ((pieces[0]?.length ?? 0) > JOINED_BYTES && pieces.length > 1) return pieces.shift();
      this.unread = 0;
      if (!this.outcome) this.socket.resume();
      if (pieces.length) return this.takePieces();
      if (this.outcome === "done") return undefined;
      if (this.outcome) throw this.outcome;
      await this.changed.wait();
    }
  }

  private finish({ status, length }: Reply, keepAlive: boolean): void {
    const { event, pool } = this.call;
    // Some servers send a body where none belongs, or leave unread the body of a request that they refuse.
    const doubtful = event.verb === "head" || (hasNoBody("", status) && length) || (status >= 400 && this.hasBody);
    this.settle("done");
    if (this.upload !== "whole") this.socket.reset();
    else if (keepAlive && this.reusable && !this.response.untidy && !doubtful) pool.keep(this.socket);
    else this.socket.close();
  }

  private fail(cause: string): void {
    if (this.outcome) return;
    const { resolve } = this;
    const message = `The service behind ${this.call.name} failed${resolve ? " before it answered" : ""} (${cause}).`;
    this.settle(new Error(message));
    this.socket.reset();
    this.resolve = undefined;
    resolve?.(refusal("BadGateway", message, "unknown"));
    this.changed.wake();
  }

  private settle(outcome: "done" | Error): void {
    this.outcome = outcome;
    if (this.patience) clearTimeout(this.patience);
    this.source?.cancel().catch(ignore);
    this.response.dispose();
  }
}
