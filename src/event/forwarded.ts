import { Refused } from "./failure.ts";
import { fromBlock } from "./headers.ts";
import type { MountEvent } from "./mount.ts";

// What a forwarded service and a web app both get of a request.

const NOT_IN_PATH = /[^\x21-\x7e]|[?#]/;
const NOT_IN_QUERY = /[^\x21-\x7e]|#/;
/** Servers that turn "-" into "_" would take X_Restpipe_Peer for ours. */
const OURS = /^x[-_]restpipe[-_]/;
const NOT_PRINTABLE = /[^\x20-\x7e]+/g;

/** True if any service could take part of the path for "..": after decoding once or twice, or before a ";". */
export function climbs(path: string): boolean {
  if (!path.includes(".") && !path.includes("%")) return false;
  const decoded = path.replace(/%(?:25)*(2e|2f|5c|3b|00|09|0a|0d|20)/gi, (_, hex: string) =>
    String.fromCharCode(Number.parseInt(hex, 16)),
  );
  return /(^|[/\\])\.\.(?=$|[/\\;\0\s])/.test(decoded);
}

/** `path` is what follows the noun. Throws `Refused`. */
export function checkForwardedPath(noun: string, path: string, query: string): void {
  if (climbs(path) || NOT_IN_PATH.test(path) || NOT_IN_QUERY.test(query))
    throw new Refused(
      "BadRequest",
      `A path under ${noun} cannot hold ".." or characters that are not percent-encoded.`,
    );
}

function append(fields: Map<string, string>, name: string, value: string): void {
  const before = fields.get(name);
  fields.set(name, before === undefined ? value : `${before}${name === "cookie" ? ";" : ","} ${value}`);
}

function propose(fields: Map<string, string>, name: string, value: string | undefined): void {
  if (value && !fields.has(name)) fields.set(name, value);
}

/** The request's header fields, with what restpipe says of its caller, and without `Host`. */
export function forwardedFields(
  event: Pick<MountEvent, "headers" | "contentType" | "caller" | "base">,
  originName: string,
): Map<string, string> {
  const fields = new Map<string, string>();
  for (const [name, value] of fromBlock(event.headers)) if (!OURS.test(name)) append(fields, name, value);
  // A proxy before the front knows better what the caller typed.
  propose(fields, "x-forwarded-host", fields.get("host"));
  propose(fields, "x-forwarded-proto", "http");
  propose(fields, "x-forwarded-prefix", event.base);
  fields.delete("host");
  append(fields, "via", "1.1 restpipe");
  fields.set("x-restpipe-peer", originName.toWellFormed().replace(NOT_PRINTABLE, encodeURIComponent));
  if (event.caller.token) fields.set("x-restpipe-token-name", event.caller.token.name.replace(/[^\w.-]/g, "_"));
  if (event.contentType) fields.set("content-type", event.contentType);
  return fields;
}
