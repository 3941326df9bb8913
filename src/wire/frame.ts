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
  eventTrailers: 0x16,
  replyTrailers: 0x96,
  joinOffer: 0xa0,
  joinRequest: 0x21,
  joinResult: 0xa1,
} as const;

/** `stream` on an event or a reply says that chunks follow. `end` on a chunk says that it is the last. */
export const FLAG = { stream: 0x01, end: 0x02 } as const;

export interface Frame {
  readonly type: number;
  readonly flags: number;
  readonly id: number;
  readonly payload: Uint8Array;
  /** This is part of a chunk, and the rest follows. */
  readonly more?: boolean;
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

function uint32(bytes: Uint8Array, at: number): number {
  return (
    (((bytes[at] ?? 0) << 24) | ((bytes[at + 1] ?? 0) << 16) | ((bytes[at + 2] ?? 0) << 8) | (bytes[at + 3] ?? 0)) >>> 0
  );
}

/** A chunk's payload is passed on in parts of at least this size, which saves copying it. */
const PART_BYTES = 4096;

/** Turns bytes, split anywhere, into frames. A frame that arrives in one piece is not copied. */
export class FrameDecoder {
  /** The start of a header that the last piece ended in. */
  private header: Uint8Array | undefined;
  private type = 0;
  private flags = 0;
  private id = 0;
  /** What is still to come of the payload; -1 between frames. */
  private missing = -1;
  private partial: Uint8Array | undefined;

  constructor(
    public maxPayload: number,
    private readonly onFrame: (frame: Frame) => void,
  ) {}

  /** Whether a frame has begun to arrive, and has not yet ended. */
  get isMidFrame(): boolean {
    return this.missing > 0;
  }

  /** Throws `ProtocolError` as soon as a header announces too much. */
  push(bytes: Uint8Array): void {
    for (let at = 0; at < bytes.length; ) {
      if (this.missing < 0) at = this.readHeader(bytes, at);
      if (this.missing === 0 || (this.missing > 0 && at < bytes.length)) at = this.readPayload(bytes, at);
    }
  }

  private readHeader(bytes: Uint8Array, at: number): number {
    const end = Math.min(bytes.length, at + HEADER_BYTES - (this.header?.length ?? 0));
    if (end - at === HEADER_BYTES) this.begin(bytes, at);
    else {
      const header = Uint8Array.of(...(this.header ?? []), ...bytes.subarray(at, end));
      this.header = header.length < HEADER_BYTES ? header : undefined;
      if (!this.header) this.begin(header, 0);
    }
    return end;
  }

  private begin(header: Uint8Array, at: number): void {
    const length = uint32(header, at + 2);
    if (length > this.maxPayload) {
      throw new ProtocolError(`it sent a frame of ${length} bytes, and the limit is ${this.maxPayload}`);
    }
    this.type = header[at] ?? 0;
    this.flags = header[at + 1] ?? 0;
    this.id = uint32(header, at + 6);
    this.missing = length;
  }

  private readPayload(bytes: Uint8Array, at: number): number {
    const { type, flags, id, missing } = this;
    const piece = bytes.subarray(at, at + missing);
    const more = piece.length < missing;
    const isPart = piece.length >= PART_BYTES && (type === FRAME.eventChunk || type === FRAME.replyChunk);
    if (more && !isPart) this.partial ??= Buffer.allocUnsafe(missing);
    const { partial } = this;
    partial?.set(piece, partial.length - missing);
    this.missing = more ? missing - piece.length : -1;
    if (!more) this.partial = undefined;
    if (!more || !partial) this.onFrame({ type, flags, id, payload: partial ?? piece, more });
    return at + piece.length;
  }
}
