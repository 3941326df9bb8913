import protobuf from "protobufjs/minimal.js";
import { ProtocolError } from "./frame.ts";

export { join, protocol1, protocol2 } from "./generated/messages.js";

const RECENT_BYTES = 64;
/** By tag, the last short string that was read. Most calls repeat the verb, path and type of the one before. */
const recent: string[] = Array.from({ length: 256 }, () => "");

function spells(bytes: Uint8Array, start: number, ascii: string): boolean {
  let difference = 0;
  for (let at = 0; at < ascii.length; at++) {
    const byte = bytes[start + at] as number;
    difference |= (byte ^ ascii.charCodeAt(at)) | (byte & 0x80);
  }
  return difference === 0;
}

// protobufjs's strict reader builds each string a character at a time, so it is replaced with the native one, which
// turns bad UTF-8 into U+FFFD.
protobuf.BufferReader.prototype.stringVerify = function (this: protobuf.BufferReader): string {
  const { buf, pos } = this;
  const tag = buf[pos - 1] as number;
  const last = recent[tag] as string;
  if (buf[pos] === last.length && pos + last.length < this.len && spells(buf, pos + 1, last)) {
    this.pos += 1 + last.length;
    return last;
  }
  const text = this.string();
  if (text.length <= RECENT_BYTES) recent[tag] = text;
  return text;
};

export const ALPN = { pipe: "restpipe/2", join: "restpipe-join/1" } as const;

export function decode<Decoded>(type: { decode(bytes: Uint8Array): Decoded }, payload: Uint8Array): Decoded {
  try {
    return type.decode(payload);
  } catch {
    throw new ProtocolError("it sent a malformed message");
  }
}

/** The tag of field 15, `body`, which protobuf lets stand last. */
const BODY_TAG = (15 << 3) | 2;

const SHARED_BYTES = 1024;
/** One writer serves every event and reply. A new one for each would cost more than the encoding. */
const writer = protobuf.Writer.create() as protobuf.Writer & { buf: Uint8Array; pos: number };
const shared = Buffer.allocUnsafeSlow(SHARED_BYTES);

/** Encodes an event or reply up to its body's bytes, so that they can follow it without a copy. */
export function encodeHead<Fields>(
  type: { encode(fields: Fields, writer: protobuf.Writer): unknown },
  fields: Fields,
  body: Uint8Array,
): Uint8Array {
  writer.buf = shared;
  writer.pos = 0;
  type.encode(fields, writer);
  if (body.length) writer.uint32(BODY_TAG).uint32(body.length);
  const head = new Uint8Array(writer.pos);
  for (let at = 0; at < head.length; at++) head[at] = writer.buf[at] as number;
  return head;
}
