import type { Msg, NatsConnection, Subscription } from "@nats-io/transport-node";
import { messageOf } from "../base/errors.ts";
import { EMPTY } from "../event/body.ts";
import type { ByteConnection, Sink } from "../transport/connection.ts";

const KIND = { data: 0, ack: 1, close: 2 } as const;
/** A kind, and a 32-bit count: of messages for data, and of bytes for an ack. */
const HEADER_BYTES = 5;
const MESSAGE_BYTES = 256 * 1024;
/** Unacknowledged bytes. It keeps NATS far from dropping either end as a slow consumer. */
const WINDOW_BYTES = 4 * 1024 * 1024;

/**
 * A byte stream between two servers, over a pair of NATS subjects. A protocol 2 pipe runs on it, so streams,
 * cancellation and draining work across servers as they do anywhere. NATS keeps messages in order but may lose
 * them, so they are numbered, and a gap ends the session as a reset would end a socket.
 */
export class SubjectConnection implements ByteConnection {
  sink: Sink | undefined;
  /** The other end's subject. */
  remote = "";
  private readonly subscription: Subscription;
  private sent = 0;
  private received = 0;
  private unacknowledged = 0;
  private toAcknowledge = 0;
  private closed = false;

  constructor(
    private readonly nats: NatsConnection,
    readonly subject: string,
  ) {
    this.subscription = nats.subscribe(subject, {
      callback: (error, message) => (error ? this.lose(error.message) : this.onMessage(message)),
    });
  }

  write(bytes: Uint8Array): number {
    const most = Math.min(MESSAGE_BYTES, (this.nats.info?.max_payload ?? MESSAGE_BYTES) - HEADER_BYTES);
    let at = 0;
    while (at < bytes.length && this.unacknowledged < WINDOW_BYTES && !this.closed) {
      const piece = bytes.subarray(at, at + most);
      this.publish(KIND.data, this.sent, piece);
      this.sent = (this.sent + 1) >>> 0;
      this.unacknowledged += piece.length;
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
    this.subscription.unsubscribe();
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
      this.nats.publish(this.remote, message, { reply: this.subject });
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
      this.unacknowledged -= count;
      this.sink?.writable();
    } else if (count === this.received) this.onData(data.subarray(HEADER_BYTES));
    else {
      this.publish(KIND.close, 0);
      this.lose("NATS lost a message");
    }
  }

  private onData(bytes: Uint8Array): void {
    this.received = (this.received + 1) >>> 0;
    this.toAcknowledge += bytes.length;
    if (this.toAcknowledge >= WINDOW_BYTES / 4) {
      this.publish(KIND.ack, this.toAcknowledge);
      this.toAcknowledge = 0;
    }
    // The NATS client may reuse the buffer of a message that arrived in pieces.
    this.sink?.receive(Buffer.from(bytes));
  }
}
