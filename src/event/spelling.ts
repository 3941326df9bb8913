import { keepingLast } from "../base/last-result.ts";
import { isHeaderValue } from "./headers.ts";

// How a service wrote its reply's head, for a site to write it so again. It is a line of the header block that starts with a
// colon, which every reader of a block passes over, in every release.

const MARK = ":as ";
const TOKEN = /^[!#$%&'*+.^_`|~\w-]+$/;
const MOST_CHARACTERS = 4096;

interface SpeltName {
  readonly text: string;
  /** In the service's order. */
  readonly place: number;
}

export interface Spelling {
  readonly reason: string | undefined;
  /** By lower-case name. */
  readonly names: ReadonlyMap<string, SpeltName>;
}

/** `fields` are names and values in turn. */
export function spellingLine(reason: string, fields: readonly string[]): string {
  let names = "";
  for (let at = 0; at < fields.length; at += 2) names += `${fields[at]},`;
  return names.length + reason.length < MOST_CHARACTERS && isHeaderValue(reason) ? `${MARK}${names} ${reason}\n` : "";
}

/** A service spells most of its replies alike, whatever their values are. */
const spellingOf = keepingLast((line): Spelling => {
  const names = new Map<string, SpeltName>();
  const [, list = "", reason] = /^(\S*) (.*)$/.exec(line) ?? [];
  for (const text of list.split(","))
    if (TOKEN.test(text) && !names.has(text.toLowerCase())) names.set(text.toLowerCase(), { text, place: names.size });
  return { names, reason: reason !== undefined && isHeaderValue(reason) ? reason : undefined };
});

/** It may have come from a peer. */
export function spellingIn(block: string): Spelling {
  return spellingOf(/^:as (.*)$/m.exec(block)?.[1] ?? "");
}
