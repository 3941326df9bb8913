export const HEADER_BYTES = 10;

/** The high bit marks what the answering side sends, which keeps the ids of the two directions apart. */
export const FRAME = {
  heartbeat: 0x01,
  heartbeatReply: 0x80,
  event1: 0x02,
  reply1: 0x81,
  hello: 0x10,
  helloReply: 0x90,
  event: 0x11,
  reply: 0x91,
  eventChunk: 0x12,
  replyChunk: 0x92,
  replyCredit: 0x13,
  eventCredit: 0x93,
  cancel: 0x14,
  abort: 0x94,
  goAway: 0x15,
  extend: 0x95,
  joinOffer: 0xa0,
  joinRequest: 0x21,
  joinResult: 0xa1,
} as const;

/** On an event or reply: chunks follow. On a chunk: it is the last. */
export const FLAG = { stream: 0x01, end: 0x02 } as const;

export interface Frame {
  readonly type: number;
  readonly flags: number;
  readonly id: number;
  readonly payload: Uint8Array;
}

/** The peer broke the protocol, and its connection is closed. */
export class ProtocolError extends Error {
  override readonly name = "ProtocolError";
}

export function writeHeader(target: Buffer, at: number, frame: Frame, length: number): void {
  target[at] = frame.type;
  target[at + 1] = frame.flags;
  target.writeUInt32BE(length, at + 2);
  target.writeUInt32BE(frame.id, at + 6);
}

export function encodeFrame(frame: Frame): Buffer {
  const bytes = Buffer.allocUnsafe(HEADER_BYTES + frame.payload.length);
  writeHeader(bytes, 0, frame, frame.payload.length);
  bytes.set(frame.payload, HEADER_BYTES);
  return bytes;
}

function uint32(bytes: Uint8Array, at: number): number {
  return (
    (((bytes[at] ?? 0) << 24) | ((bytes[at + 1] ?? 0) << 16) | ((bytes[at + 2] ?? 0) << 8) | (bytes[at + 3] ?? 0)) >>> 0
  );
}

/** Turns bytes, split anywhere, into frames. A frame that arrives in one piece is not copied. */
export class FrameDecoder {
  /** The start of a header that the last piece ended in. */
  private header: Uint8Array | undefined;
  private partial: Frame | undefined;
  private filled = 0;

  constructor(
    public maxPayload: number,
    private readonly onFrame: (frame: Frame) => void,
  ) {}

  /** Throws `ProtocolError` as soon as a header announces too much. */
  push(piece: Uint8Array): void {
    const bytes = this.header ? Buffer.concat([this.header, piece]) : piece;
    this.header = undefined;
    let at = this.partial ? this.fill(this.partial, bytes) : 0;
    while (bytes.length - at >= HEADER_BYTES) {
      const length = uint32(bytes, at + 2);
      if (length > this.maxPayload) {
        throw new ProtocolError(`it sent a frame of ${length} bytes, and the limit is ${this.maxPayload}`);
      }
      const start = at + HEADER_BYTES;
      const whole = start + length <= bytes.length;
      const payload = whole ? bytes.subarray(start, start + length) : Buffer.allocUnsafe(length);
      const frame = { type: bytes[at] ?? 0, flags: bytes[at + 1] ?? 0, id: uint32(bytes, at + 6), payload };
      if (!whole) {
        this.partial = frame;
        this.filled = 0;
        this.fill(frame, bytes.subarray(start));
        return;
      }
      at = start + length;
      this.onFrame(frame);
    }
    if (at < bytes.length) this.header = Uint8Array.from(bytes.subarray(at));
  }

  private fill(frame: Frame, bytes: Uint8Array): number {
    const taken = Math.min(bytes.length, frame.payload.length - this.filled);
    frame.payload.set(taken === bytes.length ? bytes : bytes.subarray(0, taken), this.filled);
    this.filled += taken;
    if (this.filled === frame.payload.length) {
      this.partial = undefined;
      this.onFrame(frame);
    }
    return taken;
  }
}
