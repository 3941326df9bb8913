import { isHeaderValue } from "./headers.ts";

// How a service wrote its reply's head, for a site to write it so again. It is a line of the header block that starts with a
// colon, which every reader of a block passes over, in every release.

const MARK = ":as ";
const TOKEN = /^[!#$%&'*+.^_`|~\w-]+$/;
const MOST_CHARACTERS = 4096;

export interface Spelling {
  readonly reason: string | undefined;
  /** By lower-case name, in the service's order. */
  readonly names: ReadonlyMap<string, string>;
}

/** `fields` are names and values in turn. */
export function spellingLine(reason: string, fields: readonly string[]): string {
  let names = "";
  for (let at = 0; at < fields.length; at += 2) names += `${fields[at]},`;
  return names.length + reason.length < MOST_CHARACTERS && isHeaderValue(reason) ? `${MARK}${names} ${reason}\n` : "";
}

/** It may have come from a peer. */
export function spellingIn(block: string): Spelling {
  const names = new Map<string, string>();
  const [, list = "", reason] = /^:as (\S*) (.*)$/m.exec(block) ?? [];
  for (const name of list.split(","))
    if (TOKEN.test(name) && !names.has(name.toLowerCase())) names.set(name.toLowerCase(), name);
  return { names, reason: reason !== undefined && isHeaderValue(reason) ? reason : undefined };
}
