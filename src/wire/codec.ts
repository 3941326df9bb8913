import { ProtocolError } from "./frame.ts";

export { join, protocol1, protocol2 } from "./generated/messages.js";

export const ALPN = { pipe: "restpipe/2", join: "restpipe-join/1" } as const;

/** The length-prefixed form that Bun's TLS options take. */
export function alpnList(...names: string[]): string {
  return names.map((name) => String.fromCharCode(name.length) + name).join("");
}

export function decode<Decoded>(type: { decode(bytes: Uint8Array): Decoded }, payload: Uint8Array): Decoded {
  try {
    return type.decode(payload);
  } catch {
    throw new ProtocolError("it sent a malformed message");
  }
}

/** The tag of field 15, `body`, which protobuf lets stand last. */
const BODY_TAG = (15 << 3) | 2;

interface Encoder {
  uint32(value: number): Encoder;
  finish(): Uint8Array;
}

/** Ends an event or reply just short of its body's bytes, so that they can follow it without a copy. */
export function finishBefore(encoder: Encoder, body: Uint8Array): Uint8Array {
  return (body.length ? encoder.uint32(BODY_TAG).uint32(body.length) : encoder).finish();
}
