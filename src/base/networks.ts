import ipaddr from "ipaddr.js";
import { canonicalIp } from "./address.ts";

/** Says whether an address, in its canonical spelling, belongs to a network. */
export type Network = (address: string) => boolean;

export function ipOfBytes(bytes: Uint8Array): string {
  return canonicalIp(ipaddr.fromByteArray([...bytes]).toString()) ?? "";
}

/** Returns the bytes of an address. With `wide`, an IPv4 address is given in its IPv6-mapped form. */
export function bytesOfIp(address: string, wide: boolean): number[] {
  return ipaddr.parse(wide && !address.includes(":") ? `::ffff:${address}` : address).toByteArray();
}

/** Returns the key that a limit by address counts against. For IPv6 that is the /64, since one host has all of it. */
export function networkOf(address: string): string {
  return address.includes(":") ? ipaddr.IPv6.parse(address).parts.slice(0, 4).join(":") : address;
}

/** `ADDRESS` or `ADDRESS/BITS`, of either family. */
export function parseNetwork(text: string): Network | undefined {
  const [, given = "", length] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  const address = canonicalIp(given);
  const most = address?.includes(":") ? 128 : 32;
  if (!address || Number(length) > most) return undefined;
  const base = ipaddr.parse(address);
  return (other) => {
    const parsed = canonicalIp(other) ? ipaddr.parse(other) : undefined;
    return parsed?.kind() === base.kind() && parsed.match(base, Number(length ?? most));
  };
}

export function anyOf(texts: readonly string[] = []): Network {
  const networks = texts.flatMap((text) => parseNetwork(text) ?? []);
  return (address) => networks.some((holds) => holds(address));
}
