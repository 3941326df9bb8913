import ipaddr from "ipaddr.js";
import { canonicalIp, type HostPort } from "../../base/address.ts";
import { bytesOfLogin } from "../../base/credentials.ts";
import type { PrefaceParser } from "../held-connection.ts";
import type { SocketConnection } from "../socket-connection.ts";
import { proxyLoginAdvice } from "./http-tunnel.ts";

// SOCKS5 (RFC 1928), with a user and password (RFC 1929).

const VERSION_5 = 5;
const CONNECT_COMMAND = 1;
const METHOD = { none: 0, password: 2 };
const ADDRESS = { ipv4: 1, name: 3, ipv6: 4 };
const FAILURES = [
  "",
  "it failed",
  "its rules do not allow the connection",
  "the network is unreachable from there",
  "the host is unreachable from there, or its name does not resolve",
  "the server refused its connection",
  "its connection timed out",
  "it does not make connections",
  "it does not take that kind of address",
];
const NOT_SOCKS = "it does not speak SOCKS5";

const parsePair: PrefaceParser<[number, number]> = (bytes) =>
  bytes.length < 2 ? undefined : { value: [bytes[0] as number, bytes[1] as number], size: 2 };

export const parseSocksReply: PrefaceParser<undefined> = (bytes) => {
  const [version, code, , type, length] = bytes;
  if (version !== undefined && version !== VERSION_5) throw new Error(NOT_SOCKS);
  if (code) throw new Error(FAILURES[code] ?? `it failed with code ${code}`);
  if (length === undefined) return undefined;
  const address = { [ADDRESS.ipv4]: 4, [ADDRESS.ipv6]: 16, [ADDRESS.name]: 1 + length }[type as number];
  if (!address) throw new Error(NOT_SOCKS);
  return bytes.length < 6 + address ? undefined : { value: undefined, size: 6 + address };
};

function counted(bytes: Uint8Array): number[] {
  if (bytes.length > 255) throw new Error("SOCKS5 takes no name or password of over 255 bytes");
  return [bytes.length, ...bytes];
}

/** Opens a tunnel through a SOCKS5 proxy. If the host is a name, the proxy resolves it. Throws the proxy's refusal. */
export async function socksTunnel(connection: SocketConnection, url: URL, { host, port }: HostPort): Promise<void> {
  const ask = <Value>(bytes: number[], parse: PrefaceParser<Value>): Promise<Value> => {
    connection.write(Uint8Array.from(bytes));
    return connection.readPreface(parse);
  };
  const methods = url.username ? [METHOD.none, METHOD.password] : [METHOD.none];
  const [version, method] = await ask([VERSION_5, methods.length, ...methods], parsePair);
  if (version !== VERSION_5) throw new Error(NOT_SOCKS);
  if (!methods.includes(method)) throw new Error(`it wants other credentials. ${proxyLoginAdvice(url)}`);
  const login = [url.username, url.password].map(bytesOfLogin);
  if (method === METHOD.password && (await ask([1, ...login.flatMap(counted)], parsePair))[1] !== 0)
    throw new Error(`it refused the credentials. ${proxyLoginAdvice(url)}`);
  const ip = canonicalIp(host);
  const address = ip
    ? [ip.includes(":") ? ADDRESS.ipv6 : ADDRESS.ipv4, ...ipaddr.parse(ip).toByteArray()]
    : [ADDRESS.name, ...counted(Buffer.from(host))];
  await ask([VERSION_5, CONNECT_COMMAND, 0, ...address, port >> 8, port & 255], parseSocksReply);
}
