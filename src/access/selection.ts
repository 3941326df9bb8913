import { ANY_OF, looksLikeSelector, parseSelector, type Selector } from "../base/selector.ts";
import { Refused } from "../event/failure.ts";
import type { KnownNames } from "./known-names.ts";

/** A CLIENT that is not one client's name or address. */
export interface Selection {
  readonly selector: Selector;
  /** One of the matches, and not all. */
  readonly any: boolean;
}

/** Throws `Refused`. */
export function selectorOf(text: string): Selector {
  const selector = parseSelector(text);
  if (typeof selector === "string") throw new Refused("BadRequest", `T${selector.slice(1)}.`);
  return selector;
}

/** Nothing for one client. Throws `Refused`. */
export function selectionOf(target: string, known: KnownNames): Selection | undefined {
  // An outside CA can give a client any name. One with `*` is never called alone, or it would catch fan-outs.
  if (!looksLikeSelector(target) || (!target.includes("*") && known.get(target))) return undefined;
  const any = target.startsWith(ANY_OF);
  return { any, selector: selectorOf(any ? target.slice(ANY_OF.length) : target) };
}

export function selects(selector: Selector, name: string, known: KnownNames): boolean {
  return selector.matches(name, known.labels.of(name));
}

/** By name, absent ones too. Those that are revoked, or that could not be called alone, are left out. */
export function knownMatches(selector: Selector, known: KnownNames): string[] {
  return known
    .all()
    .filter(
      ({ name, role, revoked }) =>
        role === "client" && !revoked && !name.includes("*") && selects(selector, name, known),
    )
    .map(({ name }) => name)
    .sort();
}
