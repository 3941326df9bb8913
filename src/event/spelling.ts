import { keepingLast } from "../base/last-result.ts";
import { isHeaderValue } from "./headers.ts";

// A service's spelling of its reply's head is recorded, so that a site can write the head the same way. The record is a
// line of the header block that starts with a colon. Every reader of a block, in every release, skips such a line.

const MARK = ":as ";
const TOKEN = /^[!#$%&'*+.^_`|~\w-]+$/;
const MOST_CHARACTERS = 4096;

interface SpeltName {
  readonly text: string;
  /** The header's position in the service's reply. */
  readonly place: number;
}

export interface Spelling {
  readonly reason: string | undefined;
  /** The spelling of each header, by its lower-case name. */
  readonly names: ReadonlyMap<string, SpeltName>;
}

/** Returns the line that records a reply's reason phrase and header names. `fields` holds names and values in turn. */
export function spellingLine(reason: string, fields: readonly string[]): string {
  let names = "";
  for (let at = 0; at < fields.length; at += 2) names += `${fields[at]},`;
  return names.length + reason.length < MOST_CHARACTERS && isHeaderValue(reason) ? `${MARK}${names} ${reason}\n` : "";
}

/**
 * Parses the line. The last result is kept, since a service spells most of its replies alike, whatever their values
 * are.
 */
const spellingOf = keepingLast((line): Spelling => {
  const names = new Map<string, SpeltName>();
  const [, list = "", reason] = /^(\S*) (.*)$/.exec(line) ?? [];
  for (const text of list.split(","))
    if (TOKEN.test(text) && !names.has(text.toLowerCase())) names.set(text.toLowerCase(), { text, place: names.size });
  return { names, reason: reason !== undefined && isHeaderValue(reason) ? reason : undefined };
});

/** Reads the spelling in a header block. It is validated, since the block may have come from a peer. */
export function spellingIn(block: string): Spelling {
  return spellingOf(/^:as (.*)$/m.exec(block)?.[1] ?? "");
}

/** `Upgrade` belongs to one hop, but a 426 must have it (RFC 9110 section 15.5.22). So it has a line of the same kind. */
export function requiredUpgradeLine(protocols: string): string {
  return isHeaderValue(protocols) ? `:upgrade ${protocols}\n` : "";
}

export function requiredUpgradeIn(block: string): string | undefined {
  const protocols = /^:upgrade (.+)$/m.exec(block)?.[1];
  return protocols && isHeaderValue(protocols) ? protocols : undefined;
}
