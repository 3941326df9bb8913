import type { Msg } from "@nats-io/transport-node";
import { messageOf } from "../base/errors.ts";
import { bufferOf, EMPTY } from "../event/body.ts";
import type { ByteConnection, Sink } from "../transport/connection.ts";
import type { NatsLink } from "./nats-link.ts";
import { SendWindow } from "./send-window.ts";

const KIND = { data: 0, ack: 1, close: 2 } as const;
/**
 * A header is a kind and a 32-bit count. For data the count is the message's number, and for an ack it is a number of
 * bytes.
 */
const HEADER_BYTES = 5;
const MESSAGE_BYTES = 256 * 1024;
/** An ack is sent after this many bytes, which is well under the smallest window. */
const ACKNOWLEDGE_BYTES = 8 * 1024;
/** Messages that may wait for their turn while the link moves. */
const MOST_EARLY = 4096;

/**
 * A byte stream between two servers, over a pair of NATS subjects. A protocol 2 pipe runs on it, so streams,
 * cancellation and draining work across servers as they do anywhere. NATS keeps messages in order but may lose
 * them, so they are numbered, and a gap ends the session as a reset would end a socket.
 */
export class SubjectConnection implements ByteConnection {
  sink: Sink | undefined;
  private remote = "";
  private window = new SendWindow(false);
  private readonly unsubscribe: () => void;
  private readonly early = new Map<number, Uint8Array>();
  private sent = 0;
  private received = 0;
  private toAcknowledge = 0;
  private closed = false;

  constructor(
    private readonly link: NatsLink,
    readonly subject: string,
  ) {
    this.unsubscribe = link.subscribe(subject, (message) => this.onMessage(message));
  }

  /** `remote` is the other end's subject, and `prompt` says that it acknowledges as often as this end does. */
  pair(remote: string, prompt: boolean): void {
    this.remote = remote;
    this.window = new SendWindow(prompt);
  }

  isPairedWith(remote: string): boolean {
    return this.remote === remote;
  }

  write(bytes: Uint8Array): number {
    const { link, window } = this;
    if (link.pause) void link.pause.then(() => this.sink?.writable());
    let at = 0;
    while (at < bytes.length && !this.closed && !link.pause && link.up) {
      const most = Math.min(window.room, MESSAGE_BYTES, (link.nats.info?.max_payload ?? MESSAGE_BYTES) - HEADER_BYTES);
      if (!most) break;
      const piece = bytes.subarray(at, at + most);
      this.publish(KIND.data, this.sent, piece);
      this.sent = (this.sent + 1) >>> 0;
      window.took(piece.length);
      at += piece.length;
    }
    return at;
  }

  end(): void {
    this.terminate();
  }

  terminate(): void {
    if (this.remote) this.publish(KIND.close, 0);
    this.lose("the session was closed");
  }

  lose(reason: string): void {
    if (this.closed) return;
    this.closed = true;
    this.unsubscribe();
    this.sink?.lost(reason);
  }

  private publish(kind: number, count: number, payload = EMPTY): void {
    if (this.closed) return;
    const message = Buffer.allocUnsafe(HEADER_BYTES + payload.length);
    message[0] = kind;
    message.writeUInt32BE(count, 1);
    message.set(payload, HEADER_BYTES);
    try {
      // With a reply subject, NATS answers an empty message at once if the other end has gone.
      this.link.nats.publish(this.remote, message, { reply: this.subject });
    } catch (error) {
      this.lose(messageOf(error));
    }
  }

  private onMessage({ data }: Msg): void {
    if (data.length < HEADER_BYTES || data[0] === KIND.close) {
      this.lose("the other server has gone");
      return;
    }
    const count = new DataView(data.buffer, data.byteOffset).getUint32(1);
    if (data[0] === KIND.ack) {
      this.window.acknowledge(count);
      this.sink?.writable();
      return;
    }
    const ahead = (count - this.received) | 0;
    // The bytes need no copy, since the NATS client uses no buffer twice.
    const bytes = bufferOf(data.subarray(HEADER_BYTES));
    if (ahead === 0) this.onData(bytes);
    else if (ahead > 0 && this.link.moving && ahead < MOST_EARLY) this.early.set(count, bytes);
    else if (ahead > 0) {
      this.publish(KIND.close, 0);
      this.lose("NATS lost a message");
    }
  }

  private onData(first: Uint8Array): void {
    for (let bytes: Uint8Array | undefined = first; bytes; bytes = this.early.get(this.received)) {
      this.early.delete(this.received);
      this.received = (this.received + 1) >>> 0;
      this.toAcknowledge += bytes.length;
      this.sink?.receive(bytes);
    }
    if (this.toAcknowledge < ACKNOWLEDGE_BYTES) return;
    this.publish(KIND.ack, this.toAcknowledge);
    this.toAcknowledge = 0;
  }
}
