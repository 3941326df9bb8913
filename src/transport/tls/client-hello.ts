import { LIMITS } from "../../base/limits.ts";
import type { PrefaceParser } from "../held-connection.ts";

// Reads the server name in a TLS ClientHello, by RFC 8446 sections 4.1.2 and 5.1, and RFC 6066 section 3.

const HANDSHAKE = 22;
const CLIENT_HELLO = 1;
const SERVER_NAME = 0;
const HOST_NAME = 0;
const RECORD_HEADER_BYTES = 5;
const MALFORMED = "its ClientHello is malformed";

/** The fatal TLS alert `unrecognized_name`. */
export const UNRECOGNIZED_NAME = Buffer.of(21, 3, 3, 0, 2, 2, 112);

class HelloReader {
  constructor(private rest: Buffer) {}

  get done(): boolean {
    return !this.rest.length;
  }

  take(size: number): Buffer {
    if (size > this.rest.length) throw new Error(MALFORMED);
    const bytes = this.rest.subarray(0, size);
    this.rest = this.rest.subarray(size);
    return bytes;
  }

  number(size: number): number {
    return this.take(size).readUIntBE(0, size);
  }

  /** A vector whose length takes this many bytes. */
  vector(size: number): Buffer {
    return this.take(this.number(size));
  }
}

function nameIn(hello: HelloReader): string {
  // Skip the version and the random, and then the session id, the cipher suites and the compression methods.
  hello.take(34);
  for (const size of [1, 2, 1]) hello.vector(size);
  const extensions = new HelloReader(hello.done ? Buffer.alloc(0) : hello.vector(2));
  while (!extensions.done) {
    const type = extensions.number(2);
    const content = extensions.vector(2);
    if (type !== SERVER_NAME) continue;
    const names = new HelloReader(new HelloReader(content).vector(2));
    const name = names.number(1) === HOST_NAME ? names.vector(2).toString("latin1") : "";
    if (!/^[\w.-]{1,255}$/.test(name)) throw new Error(MALFORMED);
    return name.toLowerCase().replace(/\.$/, "");
  }
  return "";
}

/** The server name that a TLS client asks for, which is empty if there is none. It uses up no bytes. */
export const parseServerName: PrefaceParser<string> = (bytes) => {
  const fragments: Buffer[] = [];
  let held = 0;
  let wanted = Number.POSITIVE_INFINITY;
  for (let at = 0; held < wanted; ) {
    if ((bytes[at] ?? HANDSHAKE) !== HANDSHAKE || (bytes[at + 1] ?? 3) !== 3)
      throw new Error(at ? MALFORMED : "it does not speak TLS");
    if (bytes.length < at + RECORD_HEADER_BYTES) return undefined;
    const start = at + RECORD_HEADER_BYTES;
    at = start + bytes.readUInt16BE(at + 3);
    if (at === start) throw new Error(MALFORMED);
    if (at > LIMITS.siteHeadBytes) throw new Error(`its ClientHello is over ${LIMITS.siteHeadBytes} bytes`);
    if (bytes.length < at) return undefined;
    fragments.push(bytes.subarray(start, at));
    held += at - start;
    if (held < 4 || Number.isFinite(wanted)) continue;
    const head = Buffer.concat(fragments);
    if (head[0] !== CLIENT_HELLO) throw new Error(MALFORMED);
    wanted = 4 + head.readUIntBE(1, 3);
  }
  return { value: nameIn(new HelloReader(Buffer.concat(fragments).subarray(4, wanted))), size: 0 };
};
