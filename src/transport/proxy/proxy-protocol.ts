import { canonicalIp } from "../../base/address.ts";
import { bytesOfIp, ipOfBytes, type Network } from "../../base/networks.ts";
import type { Ends } from "../../event/ends.ts";
import type { PrefaceParser } from "../held-connection.ts";

// The PROXY protocol, versions 1 and 2, as HAProxy's proxy-protocol.txt has it.

const V1 = Buffer.from("PROXY ");
const V1_BYTES = 107;
const V2 = Buffer.from("\r\n\r\n\0\r\nQUIT\n");
const V2_HEADER_BYTES = 16;
const LOCAL = 0x20;
const PROXY = 0x21;
/** The size of one address, by the header's code for the address family. */
const ADDRESS_BYTES: Record<number, number> = { 1: 4, 2: 16 };
const MALFORMED = "its PROXY header is malformed";

/** The client's address. It is empty for a balancer's own connection, and `undefined` if there is no header. */
type SourceAddress = string | undefined;

function startsLike(bytes: Buffer, signature: Buffer): boolean {
  const size = Math.min(bytes.length, signature.length);
  return bytes.compare(signature, 0, size, 0, size) === 0;
}

const parseV1: PrefaceParser<SourceAddress> = (bytes) => {
  const end = bytes.subarray(0, V1_BYTES).indexOf("\r\n");
  if (end < 0 && bytes.length < V1_BYTES) return undefined;
  const line = bytes.toString("latin1", 0, Math.max(end, 0));
  if (/^PROXY UNKNOWN( |$)/.test(line)) return { value: "", size: end + 2 };
  const value = canonicalIp(/^PROXY TCP[46] ([\da-fA-F:.]+) [\da-fA-F:.]+ \d{1,5} \d{1,5}$/.exec(line)?.[1] ?? "");
  if (!value) throw new Error(MALFORMED);
  return { value, size: end + 2 };
};

const parseV2: PrefaceParser<SourceAddress> = (bytes) => {
  if (bytes.length < V2_HEADER_BYTES) return undefined;
  const command = bytes[12];
  const length = bytes.readUInt16BE(14);
  const address = command === PROXY ? ADDRESS_BYTES[(bytes[13] as number) >> 4] : undefined;
  if ((command !== LOCAL && command !== PROXY) || (address && length < 2 * address + 4)) throw new Error(MALFORMED);
  const size = V2_HEADER_BYTES + length;
  if (bytes.length < size) return undefined;
  return { value: address ? ipOfBytes(bytes.subarray(V2_HEADER_BYTES, V2_HEADER_BYTES + address)) : "", size };
};

/**
 * Parses a PROXY header if there is one. Neither TLS nor a request for a WebSocket starts as such a header does, so a
 * connection may also come without one.
 */
export const parseProxyHeader: PrefaceParser<SourceAddress> = (bytes) => {
  if (startsLike(bytes, V1)) return parseV1(bytes);
  return startsLike(bytes, V2) ? parseV2(bytes) : { value: undefined, size: 0 };
};

/**
 * Returns the last address in `X-Forwarded-For` that is not a balancer's. The addresses before it are only what the
 * client claims.
 */
export function forwardedFor(header: string, isBalancer: Network): string | undefined {
  let found: string | undefined;
  for (const item of header.split(",").reverse()) {
    // Some balancers add the port.
    const address = canonicalIp(item.trim().replace(/^([\d.]+|\[.*\]):\d+$/, "$1"));
    found = address ?? found;
    if (!address || !isBalancer(address)) break;
  }
  return found;
}

/** Works like `parseProxyHeader`, but gives the address and port of both ends, which an exposed port passes on. */
export const parseProxyEnds: PrefaceParser<Ends | "local" | undefined> = (bytes) => {
  const header = parseProxyHeader(bytes);
  if (!header?.value) return header && { size: header.size, value: header.value === "" ? "local" : undefined };
  const { value: host, size } = header;
  const ends = (to: string | undefined, from: number, port: number): { value: Ends; size: number } => {
    if (!to || Math.max(from, port) > 65_535) throw new Error(MALFORMED);
    return { value: { source: { host, port: from }, destination: { host: to, port } }, size };
  };
  if (startsLike(bytes, V1)) {
    const [, , , to = "", from, port] = bytes.toString("latin1", 0, size).split(" ");
    return ends(canonicalIp(to), Number(from), Number(port));
  }
  const width = ADDRESS_BYTES[(bytes[13] as number) >> 4] ?? 0;
  const ports = V2_HEADER_BYTES + 2 * width;
  return ends(
    ipOfBytes(bytes.subarray(ports - width, ports)),
    bytes.readUInt16BE(ports),
    bytes.readUInt16BE(ports + 2),
  );
};

/**
 * Writes a PROXY header of version 2. With no ends, the header tells the service to use the connection's own addresses.
 */
export function proxyHeaderFor(ends: Ends | undefined): Buffer {
  if (!ends) return Buffer.concat([V2, Buffer.of(LOCAL, 0, 0, 0)]);
  const both = [ends.source, ends.destination];
  const wide = both.some(({ host }) => host.includes(":"));
  const rest = [...both.flatMap(({ host }) => bytesOfIp(host, wide)), ...both.flatMap(({ port }) => [port >> 8, port])];
  return Buffer.concat([V2, Buffer.of(PROXY, wide ? 0x21 : 0x11, 0, rest.length, ...rest)]);
}
