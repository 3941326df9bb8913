import ipaddr from "ipaddr.js";
import { canonicalIp } from "./address.ts";

/** Whether an address, in its canonical spelling, is one of some network's. */
export type Network = (address: string) => boolean;

export function ipOfBytes(bytes: Uint8Array): string {
  return canonicalIp(ipaddr.fromByteArray([...bytes]).toString()) ?? "";
}

/** `wide` gives an IPv4 address as IPv6 maps it. */
export function bytesOfIp(address: string, wide: boolean): number[] {
  return ipaddr.parse(wide && !address.includes(":") ? `::ffff:${address}` : address).toByteArray();
}

/** What limits by address count against: one IPv6 host has a whole /64. */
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
