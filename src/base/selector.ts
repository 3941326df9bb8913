import { LIMITS } from "./limits.ts";
import { globMatcher } from "./names.ts";

export type Labels = Readonly<Record<string, string>>;

/** When `factOf` returns this in place of a fact's value, every term about that fact counts as true. */
export const SET_ASIDE: unique symbol = Symbol("set aside");

/** `web*,role=web|app,env!=test,@arch=arm64`: names, labels and facts that a client must all have. */
export interface Selector {
  readonly text: string;
  /** A glob that every match's name fits. */
  readonly glob: string;
  /** The keys of its terms that start with `@`. */
  readonly facts: readonly string[];
  matches(name: string, labels: Labels, factOf?: (key: string) => string | typeof SET_ASIDE | undefined): boolean;
}

/** This prefix before a selector asks for one of its matches instead of all. */
export const ANY_OF = "any:";

const NOT_A_NAME = /[*=,|]|^(any:|@)/;
const KEY = /^[a-z](?:[\w.-]*[a-z\d])?$/;
const VALUE = /^[a-z\d][\w.+-]*$/;

/** Returns false for a target that can only be one client's name, address or hostname. */
export function looksLikeSelector(target: string): boolean {
  return NOT_A_NAME.test(target);
}

/** Says what is wrong with a label, if anything. The key and the value must already be in lower case. */
export function labelFault(key: string, value?: string, what = "label"): string | undefined {
  const most = `up to ${LIMITS.labelCharacters} letters, digits`;
  if (!KEY.test(key) || key.length > LIMITS.labelCharacters)
    return `a ${what}'s key is ${most}, "_", "." or "-", and starts with a letter`;
  if (value !== undefined && (!VALUE.test(value) || value.length > LIMITS.labelCharacters))
    return `a label's value is ${most}, "_", ".", "+" or "-", and starts with a letter or digit`;
  return undefined;
}

export function formatLabels(labels: Labels): string {
  return Object.entries(labels)
    .map(([key, value]) => `${key}=${value}`)
    .join(",");
}

function parseTerm(term: string): Selector["matches"] | string {
  const [, key, negated, value = ""] = /^(.*?)(!?)=(.*)$/s.exec(term) ?? [];
  const choices = (key === undefined ? term : value).split("|").map((each) => each.trim());
  const matchers = choices.map(globMatcher);
  const fits = (text: string): boolean => matchers.some((each) => each(text));
  if (!term) return "it has an empty term";
  if (key === undefined) {
    if (term.startsWith(ANY_OF)) return `${ANY_OF} may only stand first in a call's path`;
    if (choices.includes("")) return `"${term}" has an empty alternative`;
    return choices.some((each) => /^[!@]/.test(each))
      ? `"${term}" is not NAME, KEY=VALUE, KEY!=VALUE or @FACT=VALUE`
      : fits;
  }
  const fact = key.startsWith("@") ? key.slice(1) : undefined;
  if (!value) return `"${term}" has no value. ${key}=* is every client that has the ${fact ? "fact" : "label"}`;
  if (key.includes("|") || (choices.length > 1 && value.includes("=")))
    return `in "${term}", | must stand between names, or between values of one key, as in zone=eu|us`;
  if (choices.includes("")) return `"${term}" has an empty alternative`;
  const fault = choices
    .map((each) =>
      fact === undefined ? labelFault(key, each.replaceAll("*", "x")) : labelFault(fact, undefined, "fact"),
    )
    .find(Boolean);
  if (fault) return `in "${term}", ${fault}`;
  if (fact === "state" && !matchers.every((each) => each("connected") || each("absent")))
    return "@state is connected or absent";
  // Neither `=` nor `!=` matches a client that lacks the label, so forgetting to label a client cannot open a rule to
  // it.
  return (_, labels, factOf) => {
    const label = Object.hasOwn(labels, key) ? labels[key] : undefined;
    const had = fact ? factOf?.(fact) : label;
    if (had === SET_ASIDE) return true;
    return had !== undefined && fits(fact ? had.toLowerCase() : had) === !negated;
  };
}

/** Says whether a name fits what a selector says of names. Unlike labels and facts, that needs nobody's word. */
export function fitsNamesOf(selector: string, name: string): boolean {
  const terms = selector.split(",").filter((term) => term.trim() && !term.includes("="));
  const names = parseSelector(["*", ...terms].join());
  return typeof names !== "string" && names.matches(name, {});
}

/** Parses a selector. If it is malformed, the result is a string that says what is wrong. */
export function parseSelector(given: string): Selector | string {
  const text = given.toLowerCase();
  const terms = text.split(",").map((term) => term.trim());
  const globs = terms.filter((term) => !/[=|]/.test(term));
  const tests = terms.map(parseTerm);
  const names = [...new Set(globs.filter((glob) => !glob.includes("*")))];
  const fault =
    tests.find((test) => typeof test === "string") ??
    (names.length > 1
      ? `a client must fit every term, and none has two names. For either, write ${names.join("|").slice(0, 255)}`
      : undefined);
  if (fault) return `the selector ${JSON.stringify(given.slice(0, 255))} is malformed: ${fault}`;
  return {
    text,
    glob: globs[0] ?? "*",
    facts: terms.flatMap((term) => /^@([^!=]+)/.exec(term)?.[1] ?? []),
    matches: (name, labels, factOf) => (tests as Selector["matches"][]).every((test) => test(name, labels, factOf)),
  };
}
