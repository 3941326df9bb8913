import { canonicalIp } from "../base/address.ts";
import { SELF, toNoun } from "../base/names.ts";
import { Refused } from "./failure.ts";

const ONE_WORD = /^\w+$/;

export interface ParsedPath {
  /** The part of a handler's name after the verb: `time/utc` gives `time_utc`. */
  noun: string;
  args: string[];
}

/** Throws `URIError` for a malformed escape. */
export function percentDecode(text: string): string {
  return text.includes("%") ? decodeURIComponent(text) : text;
}

/** Splits `NOUN[//ARG/ARG…]`, then decodes once. Throws `URIError` for a malformed escape. */
export function parsePath(path: string): ParsedPath {
  if (ONE_WORD.test(path)) return { noun: path, args: [] };
  const split = path.indexOf("//");
  if (split < 0) return { noun: toNoun(percentDecode(path.endsWith("/") ? path.slice(0, -1) : path)), args: [] };
  const rest = path.slice(split + 2);
  return { noun: toNoun(percentDecode(path.slice(0, split))), args: rest ? rest.split("/").map(percentDecode) : [] };
}

/** The first segment as a noun, which is how a served directory or forwarded URL is named, and what follows it. */
export function splitMount(path: string): [noun: string, rest: string] {
  if (ONE_WORD.test(path)) return [path, ""];
  const slash = path.indexOf("/");
  const first = slash < 0 ? path : path.slice(0, slash);
  return [toNoun(percentDecode(first)), slash < 0 ? "" : path.slice(slash)];
}

/** Every noun that this path could resolve to. Only the receiver knows which it is. */
export function candidateNouns(path: string): string[] {
  const nouns = new Set<string>();
  for (const read of [(): string => splitMount(path)[0], (): string => parsePath(path).noun]) {
    try {
      nouns.add(read());
    } catch {
      // A malformed escape resolves to no handler.
    }
  }
  return [...nouns];
}

/** Lists every handler name that this verb and path could resolve to. */
export function candidateNames(verb: string, path: string): string[] {
  const verbs = verb === "head" ? ["head", "get"] : [toNoun(verb)];
  const nouns = candidateNouns(path);
  return verbs.flatMap((each) => nouns.map((noun) => `${each}_${noun}`));
}

/**
 * This mark before a noun turns each `%2F` after it into a slash. A client that is generated from OpenAPI can send a
 * slash in no other form.
 */
export const ENCODED_SLASHES = "~";

function withSlashes(path: string): string {
  return path.startsWith(ENCODED_SLASHES) ? path.slice(1).replace(/%2f/gi, "/") : path;
}

/** Reads `/server/PATH`, `/client/CLIENT/PATH` or `/self/PATH`. For `/server/PATH` the target is empty. */
export function parseFrontPath(pathname: string): { target: string; path: string } | Refused {
  if (pathname.startsWith("/server/")) return { target: "", path: withSlashes(pathname.slice(8)) };
  if (pathname.startsWith("/self/")) return { target: SELF, path: withSlashes(pathname.slice(6)) };
  const slash = pathname.startsWith("/client/") ? pathname.indexOf("/", 8) : -1;
  if (slash <= 8) {
    return new Refused(
      "NotFound",
      "A path is /server/NOUN on a client's front, /client/CLIENT/NOUN, /self/NOUN, or under /_/.",
    );
  }
  try {
    const name = percentDecode(pathname.slice(8, slash)).toLowerCase();
    if (name.length <= 255) return { target: canonicalIp(name) ?? name, path: withSlashes(pathname.slice(slash + 1)) };
    return new Refused("BadRequest", "A client's name is 255 characters at most.");
  } catch {
    return new Refused("BadRequest", "The client's name has a malformed percent-escape.");
  }
}
