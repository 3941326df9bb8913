import { LIMITS } from "./limits.ts";
import { globMatcher } from "./names.ts";

export type Labels = Readonly<Record<string, string>>;

/** `web*,role=web,env!=test`: names and labels that a client must all have. */
export interface Selector {
  readonly text: string;
  /** A glob that every match's name fits. */
  readonly glob: string;
  matches(name: string, labels: Labels): boolean;
}

/** Before a selector: one of its matches, and not all. */
export const ANY_OF = "any:";

const NOT_A_NAME = /[*=,]|^any:/;
const KEY = /^[a-z](?:[\w.-]*[a-z\d])?$/;
const VALUE = /^[a-z\d][\w.+-]*$/;

/** False for what can only be one client's name, address or hostname. */
export function looksLikeSelector(target: string): boolean {
  return NOT_A_NAME.test(target);
}

/** What is wrong with a label, which is in lower case. */
export function labelFault(key: string, value?: string): string | undefined {
  const most = `up to ${LIMITS.labelCharacters} letters, digits`;
  if (!KEY.test(key) || key.length > LIMITS.labelCharacters)
    return `a label's key is ${most}, "_", "." or "-", and starts with a letter`;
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
  if (!term) return "it has an empty term";
  if (key === undefined) {
    if (term.startsWith(ANY_OF)) return `${ANY_OF} may only stand first in a call's path`;
    return term.startsWith("!") ? `"${term}" is not NAME, KEY=VALUE or KEY!=VALUE` : globMatcher(term);
  }
  if (!value) return `"${term}" has no value. ${key}=* is every client that has the label`;
  const fault = labelFault(key, value.replaceAll("*", "x"));
  if (fault) return `in "${term}", ${fault}`;
  const fits = globMatcher(value);
  // Neither form matches a client that lacks the label, so that forgetting to label one can open no rule to it.
  return (_, labels) => Object.hasOwn(labels, key) && fits(labels[key] as string) === !negated;
}

/** A string says what is wrong with it. */
export function parseSelector(given: string): Selector | string {
  const text = given.toLowerCase();
  const terms = text.split(",").map((term) => term.trim());
  const globs = terms.filter((term) => !term.includes("="));
  const tests = terms.map(parseTerm);
  const names = new Set(globs.filter((glob) => !glob.includes("*")));
  const fault =
    tests.find((test) => typeof test === "string") ??
    (names.size > 1 ? "a client must fit every term, and none has two names. Give those clients a label" : undefined);
  if (fault) return `the selector ${JSON.stringify(given.slice(0, 255))} is malformed: ${fault}`;
  return {
    text,
    glob: globs[0] ?? "*",
    matches: (name, labels) => (tests as Selector["matches"][]).every((test) => test(name, labels)),
  };
}
