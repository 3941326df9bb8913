import { keepingLast } from "../base/last-result.ts";

// A header block is lines of "name:value\n" with lower-case names. It is written only from headers that the
// runtime has validated, and validated again when read, since it may have come from a peer.

/** RFC 9110 section 7.6.1, and the fields that describe one hop's framing or are carried outside the block. */
const NOT_CARRIED = new Set([
  "connection",
  "keep-alive",
  "proxy-connection",
  "proxy-authenticate",
  "proxy-authorization",
  "te",
  "trailer",
  "transfer-encoding",
  "upgrade",
  "http2-settings",
  "expect",
  "content-length",
  "content-type",
]);

/** The content security policy of a page that runs nothing and loads nothing. */
export const INERT_PAGE = "default-src 'none'; style-src 'unsafe-inline'";

const NAME = /^[!#$%&'*+.^_`|~0-9a-z-]+$/;
const VALUE = /^[\t\x20-\x7e\x80-\xff]*$/;

function isCarried(name: string): boolean {
  return !NOT_CARRIED.has(name) && !name.startsWith("x-event-") && !name.startsWith("x-restpipe-");
}

export function isHeaderValue(value: string): boolean {
  return VALUE.test(value);
}

/** Groups headers by lower-case name. `fields` holds names and values in turn, as a parser gives them. */
export function byName(fields: readonly string[]): Record<string, string[]> {
  const named: Record<string, string[]> = Object.create(null);
  for (let at = 0; at < fields.length; at += 2) {
    const name = (fields[at] as string).toLowerCase();
    named[name] ??= [];
    named[name].push(fields[at + 1] as string);
  }
  return named;
}

/** Offers of HTTP/2 or of TLS, which Java's clients and CUPS make unasked, and expect to be ignored. */
export const OPTIONAL_UPGRADES = /^(?:(?:h2[\w-]*|http\/2(?:\.0)?|tls(?:\/[\d.]+)?)\s*(?:,\s*|$))+$/i;

const listedIn = keepingLast((connection) => connection.toLowerCase().split(/\s*,\s*/));

/**
 * Writes a header block, leaving out hop-by-hop fields and restpipe's own. `omit` names one more field to leave out.
 */
export function toBlock(headers: Record<string, string | string[] | undefined>, omit = ""): string {
  const { connection } = headers;
  const listed = connection && connection !== "keep-alive" ? listedIn(String(connection)) : undefined;
  let block = "";
  for (const name in headers) {
    const value = headers[name];
    if (value === undefined || name === omit || !isCarried(name) || listed?.includes(name)) continue;
    if (typeof value === "string") block += `${name}:${value}\n`;
    else for (const each of value) block += `${name}:${each}\n`;
  }
  return block;
}

/** Drops any line that is not a valid field, or that would pass for one of restpipe's own. */
export function fromBlock(block: string): [name: string, value: string][] {
  const fields: [string, string][] = [];
  for (const line of block.split("\n")) {
    const colon = line.indexOf(":");
    if (colon < 1) continue;
    const name = line.slice(0, colon);
    const value = line.slice(colon + 1);
    if (NAME.test(name) && VALUE.test(value) && isCarried(name)) fields.push([name, value]);
  }
  return fields;
}

export function headerOf(block: string, name: string): string | undefined {
  const start = `\n${block}`.indexOf(`\n${name}:`);
  if (start < 0) return undefined;
  const end = block.indexOf("\n", start);
  return block.slice(start + name.length + 1, end < 0 ? undefined : end);
}

/** All the lines of one name, as the one list that they are (RFC 9110 section 5.3). */
export function listOf(block: string, name: string): string | undefined {
  const lines = block.split("\n").filter((line) => line.startsWith(`${name}:`));
  return lines.length ? lines.map((line) => line.slice(name.length + 1)).join(", ") : undefined;
}

/** A name as a service may read it. PHP, for one, makes the same variable of `Remote-User` and `Remote.User`. */
export function plainName(name: string): string {
  return name.toLowerCase().replace(/[^a-z\d]/g, "-");
}

export function withoutHeader(block: string, name: string): string {
  return block.replace(new RegExp(`^${name}:.*\n`, "gm"), "");
}
