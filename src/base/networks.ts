import { canonicalIp } from "./address.ts";

/** Whether an address, in its canonical spelling, is one of some network's. */
export type Network = (address: string) => boolean;

/** Four or sixteen, of an address in its canonical spelling. */
export function bytesOfIp(address: string): number[] {
  if (!address.includes(":")) return address.split(".").map(Number);
  const [head = [], tail = []] = address.split("::").map((half) => (half ? half.split(":") : []));
  const groups = [...head, ...Array(8 - head.length - tail.length).fill("0"), ...tail].map((group) =>
    Number.parseInt(group, 16),
  );
  return groups.flatMap((group) => [group >> 8, group & 255]);
}

export function ipOfBytes(bytes: Uint8Array): string {
  const hex = Buffer.from(bytes).toString("hex");
  return bytes.length === 4 ? bytes.join(".") : (canonicalIp(hex.replace(/(....)(?=.)/g, "$1:")) ?? "");
}

/** `ADDRESS` or `ADDRESS/BITS`, of either family. */
export function parseNetwork(text: string): Network | undefined {
  const [, given = "", length] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  const address = canonicalIp(given);
  const base = address ? bytesOfIp(address) : [];
  const bits = Number(length ?? 8 * base.length);
  if (!address || bits > 8 * base.length) return undefined;
  return (other) => {
    const bytes = canonicalIp(other) ? bytesOfIp(other) : [];
    return (
      bytes.length === base.length &&
      bytes.every((byte, at) => (byte ^ (base[at] as number)) >> (8 - Math.min(8, Math.max(0, bits - 8 * at))) === 0)
    );
  };
}
