import { ANY_OF, looksLikeSelector, parseSelector, SET_ASIDE, type Selector } from "../base/selector.ts";
import { Refused } from "../event/failure.ts";
import type { KnownName, KnownNames } from "./known-names.ts";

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

/** Returns nothing if the target is one client's name or address. Throws `Refused`. */
export function selectionOf(target: string, known: KnownNames): Selection | undefined {
  // An outside CA can give a client any name. One with `*` is never called alone, or it would catch fan-outs.
  if (!looksLikeSelector(target) || (!target.includes("*") && known.get(target))) return undefined;
  const any = target.startsWith(ANY_OF);
  return { any, selector: selectorOf(any ? target.slice(ANY_OF.length) : target) };
}

/** Says which facts are not to be looked at. */
export type FactFilter = (key: string) => boolean;

export function factOf(name: string, key: string, known: KnownNames): string | undefined {
  if (key === "version") return known.facts.versionOf(name);
  const facts = known.facts.of(name);
  return Object.hasOwn(facts, key) ? facts[key] : undefined;
}

/** `connected` is for `@state`. It can be left out for a client that is known to be. */
export function selects(
  selector: Selector,
  name: string,
  known: KnownNames,
  connected = true,
  setAside?: FactFilter,
): boolean {
  if (!selector.facts.length) return selector.matches(name, known.labels.of(name));
  return selector.matches(name, known.labels.of(name), (key) => {
    if (setAside?.(key)) return SET_ASIDE;
    if (key === "state") return connected ? "connected" : "absent";
    return factOf(name, key, known);
  });
}

/** One that is revoked, or that could not be called alone, is none. */
export function isMatch(
  selector: Selector,
  { name, role, revoked }: KnownName,
  known: KnownNames,
  connected?: ReadonlySet<string>,
): boolean {
  return role === "client" && !revoked && !name.includes("*") && selects(selector, name, known, connected?.has(name));
}

/** By name, absent ones too. */
export function knownMatches(selector: Selector, known: KnownNames, connected?: ReadonlySet<string>): string[] {
  return known
    .all()
    .filter((each) => isMatch(selector, each, known, connected))
    .map(({ name }) => name)
    .sort();
}
