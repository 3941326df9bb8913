import { canonicalIp, formatHostPort, type HostPort } from "../base/address.ts";
import { headerOf } from "./headers.ts";

// The two ends of a TCP connection travel in its event's `Forwarded` header (RFC 7239).

/** The visitor, and the address that it dialled. */
export interface Ends {
  readonly source: HostPort;
  readonly destination: HostPort;
}

/** The header for a connection that comes from no address. */
export const NO_ENDS = "forwarded:for=unknown\n";

export function endsHeader({ source, destination }: Ends): string {
  return `forwarded:for="${formatHostPort(source)}";by="${formatHostPort(destination)}"\n`;
}

/**
 * Reads a connection's ends from its headers. Returns `unsaid` if the event comes from a release that did not send
 * them.
 */
export function endsIn(headers: string): Ends | "unsaid" | undefined {
  const said = headerOf(headers, "forwarded");
  if (said === undefined) return "unsaid";
  const [source, destination] = Array.from(said.matchAll(/="\[?([\da-f:.]+?)\]?:(\d{1,5})"/g), ([, ip = "", port]) => {
    const host = canonicalIp(ip);
    return host && Number(port) < 65_536 ? { host, port: Number(port) } : undefined;
  });
  return source && destination && { source, destination };
}
