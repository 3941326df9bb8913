// The frames of RFC 6455 section 5, as far as a stream of bytes needs them. The runtime's own WebSocket holds each
// message whole, cannot be started on a tunnel, and does not say when the other end is slow.

export const OPCODE = { continuation: 0, binary: 2, close: 8, ping: 9, pong: 10 } as const;

const FIN = 0x80;
const MASKED = 0x80;
const CONTROL_BYTES = 125;
/** Room for the longest header, and a multiple of four so that the payload can be masked by words. */
const ROOM = 16;

/** Masks or unmasks bytes in place. `phase` is how far into its frame the first byte is. */
function mask(bytes: Uint8Array, key: Uint8Array, phase: number): void {
  const byByte = (from: number, to: number): void => {
    for (let at = from; at < to; at++) (bytes[at] as number) ^= key[(phase + at) & 3] as number;
  };
  if (bytes.length < 256) {
    byByte(0, bytes.length);
    return;
  }
  const lead = -bytes.byteOffset & 3;
  const words = new Int32Array(bytes.buffer, bytes.byteOffset + lead, (bytes.length - lead) >> 2);
  const word = new Int32Array(
    Uint8Array.from(key, (_, at) => key[(phase + lead + at) & 3] as number).buffer,
  )[0] as number;
  for (let at = 0; at < words.length; at++) (words[at] as number) ^= word;
  byByte(0, lead);
  byByte(lead + 4 * words.length, bytes.length);
}

const keys = new Uint8Array(4096);
let keysUsed = keys.length;

function nextKey(): Uint8Array {
  if (keysUsed === keys.length) crypto.getRandomValues(keys);
  keysUsed = (keysUsed % keys.length) + 4;
  return keys.subarray(keysUsed - 4, keysUsed);
}

let scratch = Buffer.allocUnsafeSlow(0);

/** Encodes a frame into a shared buffer, so the result is valid only until the next frame is made. */
export function encodeFrame(opcode: number, payload: Uint8Array, masked: boolean): Buffer {
  const { length } = payload;
  if (scratch.length < ROOM + length) scratch = Buffer.allocUnsafeSlow(ROOM + 2 * length);
  const extended = length <= CONTROL_BYTES ? 0 : length < 65_536 ? 2 : 8;
  const start = ROOM - 2 - extended - (masked ? 4 : 0);
  scratch.fill(0, start, ROOM).set(payload, ROOM);
  scratch[start] = FIN | opcode;
  scratch[start + 1] = (masked ? MASKED : 0) | (extended === 8 ? 127 : extended ? 126 : length);
  if (extended === 2) scratch.writeUInt16BE(length, start + 2);
  if (extended === 8) scratch.writeUInt32BE(length, start + 6);
  if (masked) {
    const key = nextKey();
    scratch.set(key, ROOM - 4);
    mask(scratch.subarray(ROOM, ROOM + length), key, 0);
  }
  return scratch.subarray(start, ROOM + length);
}

export interface FrameHooks {
  /** Gets part of a message. The bytes may be kept. */
  data(bytes: Uint8Array): void;
  control(opcode: number, payload: Uint8Array): void;
}

/** Passes a message's bytes on as they come, however it was split, so that no frame is ever held whole. */
export class FrameReader {
  private readonly header = Buffer.alloc(14);
  private headerBytes = 0;
  /** The bytes of the present frame's payload that are still to come. */
  private left = 0;
  private phase = 0;
  private key: Uint8Array | undefined;
  private control: number[] | undefined;

  /** A message has begun, and its last frame has not. */
  private continued = false;

  /** Section 5.1: a client masks every frame, and a server none. */
  constructor(
    private readonly fromClient: boolean,
    private readonly hooks: FrameHooks,
  ) {}

  /** It unmasks `bytes` in place. Throws if they break the protocol. */
  push(bytes: Uint8Array): void {
    for (let at = 0; at < bytes.length; ) {
      if (this.left) {
        const piece = bytes.subarray(at, at + this.left);
        at += piece.length;
        this.onPayload(piece);
      } else this.onHeaderByte(bytes[at++] as number);
    }
  }

  private onHeaderByte(byte: number): void {
    const { header } = this;
    header[this.headerBytes++] = byte;
    const first = header[0] ?? 0;
    const second = header[1] ?? 0;
    const opcode = first & 0x7f;
    const short = second & 0x7f;
    const extended = short === 127 ? 8 : short === 126 ? 2 : 0;
    if (this.headerBytes < 2 + extended + (second & MASKED ? 4 : 0)) return;
    const isControl = opcode === OPCODE.close || opcode === OPCODE.ping || opcode === OPCODE.pong;
    if (isControl ? extended || !(first & FIN) : opcode !== OPCODE.binary && opcode !== OPCODE.continuation)
      throw new Error("it sent a WebSocket frame that is not binary data");
    if (!(second & MASKED) === this.fromClient)
      throw new Error(`it sent a WebSocket frame that is ${this.fromClient ? "not masked" : "masked"}`);
    if (!isControl && (opcode === OPCODE.continuation) !== this.continued)
      throw new Error("it sent the parts of a WebSocket message out of order");
    if (!isControl) this.continued = !(first & FIN);
    if (extended === 8 && header.readUInt32BE(2)) throw new Error("it sent a WebSocket frame of over 4 GiB");
    this.left = extended === 8 ? header.readUInt32BE(6) : extended ? header.readUInt16BE(2) : short;
    this.key = second & MASKED ? header.subarray(2 + extended, 6 + extended) : undefined;
    this.control = isControl ? [] : undefined;
    this.headerBytes = this.phase = 0;
    if (!this.left && isControl) this.hooks.control(opcode, new Uint8Array(0));
  }

  private onPayload(piece: Uint8Array): void {
    if (this.key) mask(piece, this.key, this.phase);
    this.phase = (this.phase + piece.length) & 3;
    this.left -= piece.length;
    this.control?.push(...piece);
    if (!this.control) this.hooks.data(piece);
    else if (!this.left) this.hooks.control((this.header[0] as number) & 0x7f, Uint8Array.from(this.control));
  }
}
