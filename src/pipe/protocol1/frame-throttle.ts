import { LIMITS } from "../../base/limits.ts";
import { bufferOf, EMPTY } from "../../event/body.ts";
import type { Reservation } from "../../event/buffer-budget.ts";
import type { Lifetime } from "../../event/lifetime.ts";
import type { Share } from "../../event/whole-body.ts";
import type { ByteConnection } from "../../transport/connection.ts";
import { HEADER_BYTES } from "../../wire/frame.ts";

export interface IntakeHooks {
  /** Bytes of frames that may be decoded. */
  forward(bytes: Uint8Array): void;
  /** There was no room for this frame, and it is being passed over. */
  skipped(type: number, id: number): void;
  /** The frame that is being read has stood still while others waited for its room. */
  stalled(): void;
}

/**
 * The longest that a frame waits for room. Meanwhile nothing from the peer is read, not even its heartbeats, so it
 * would soon give up on the pipe.
 */
const LONGEST_WAIT_MS = 5000;

/** Protocol 1 has no credit. So a large frame is not read until `--max-buffered` has room for it. */
export class FrameThrottle {
  waiting = false;
  private readonly unread: Uint8Array[] = [];
  private header: Uint8Array = EMPTY;
  /** The bytes of the present frame's payload that are still to come. */
  private left = 0;
  private skipping = false;
  private reservation: Reservation | undefined;
  private closed = false;

  constructor(
    private readonly connection: ByteConnection,
    private readonly share: Share,
    private readonly maxPayload: number,
    private readonly hooks: IntakeHooks,
  ) {}

  push(bytes: Uint8Array): void {
    this.unread.push(bytes);
    this.pump();
  }

  /** Keeps the present frame's room until the lifetime ends. It must be called while that frame is being handled. */
  keepFor(lifetime: Lifetime): void {
    if (this.reservation) lifetime.onEnd(this.reservation.retain().release);
  }

  close(): void {
    this.closed = true;
    this.unread.length = 0;
    this.endFrame();
  }

  private pump(): void {
    while (!this.waiting && this.unread.length) {
      const piece = this.take(this.left || HEADER_BYTES - this.header.length);
      if (this.left) this.onPayload(piece);
      else {
        this.header = this.header.length ? Buffer.concat([this.header, piece]) : piece;
        if (this.header.length === HEADER_BYTES) this.onHeader(bufferOf(this.header));
      }
    }
  }

  private take(most: number): Uint8Array {
    const first = this.unread[0] as Uint8Array;
    if (first.length > most) this.unread[0] = first.subarray(most);
    else this.unread.shift();
    return first.subarray(0, most);
  }

  private onHeader(header: Buffer): void {
    this.header = EMPTY;
    this.left = header.readUInt32BE(2);
    this.skipping = false;
    // A small frame needs no room, and the decoder refuses a frame that is too large.
    if (this.left <= LIMITS.inlineBodyBytes || this.left > this.maxPayload) {
      this.hooks.forward(header);
      return;
    }
    this.waiting = true;
    this.connection.pause?.();
    const { buffers, owner } = this.share;
    void buffers.reserve(owner, this.left, undefined, Math.min(buffers.waitMs, LONGEST_WAIT_MS)).then((reservation) => {
      if (this.closed) return reservation?.release();
      this.reservation = reservation;
      this.waiting = false;
      this.skipping = !reservation;
      if (reservation) reservation.reading = { received: 0, abandon: this.hooks.stalled };
      this.hooks.forward(reservation ? header : EMPTY);
      if (!reservation) this.hooks.skipped(header[0] as number, header.readUInt32BE(6));
      this.connection.resume?.();
      this.pump();
    });
  }

  private onPayload(piece: Uint8Array): void {
    this.left -= piece.length;
    if (this.reservation?.reading) this.reservation.reading.received += piece.length;
    if (!this.left) this.reservation?.resize(this.reservation.bytes);
    // A skipped piece is forwarded as no bytes, because it still shows that the peer is alive.
    this.hooks.forward(this.skipping ? EMPTY : piece);
    if (!this.left) this.endFrame();
  }

  private endFrame(): void {
    this.reservation?.release();
    this.reservation = undefined;
  }
}
