import { CONNECT, globMatcher, METHODS, SERVER, toNoun } from "../base/names.ts";
import { parseSelector, type Selector } from "../base/selector.ts";
import { expected, type Kind, ValueError } from "./kinds.ts";
import { repeatedInJson } from "./repeated-keys.ts";
import { suggest } from "./suggest.ts";

/** One `[[allow]]` entry. `from` and `to` hold selectors, and `handlers` globs. */
export interface Rule {
  readonly from: readonly string[];
  readonly to: readonly string[];
  readonly handlers: readonly string[];
}

/**
 * Parses an entry of `from` or `to`. A name from an outside CA may have a comma, so a comma alone does not make the
 * entry a selector.
 */
export function selectorInRule(text: string): Selector | string {
  if (!/[=|]|^any:|,.*\*|\*.*,/.test(text)) return { text, glob: text, facts: [], matches: globMatcher(text) };
  const selector = parseSelector(text);
  if (typeof selector === "string" || !selector.facts.length) return selector;
  return `"${text}" reads a fact. A client says its own facts, so they cannot give access. Use a label`;
}

const FIELDS = ["from", "to", "handlers"] as const;

function asList(text: string): string {
  return `For several, write a list: ${JSON.stringify(text.split(/[\s,;|]+/).filter(Boolean))}`;
}

/**
 * Says whether a selector can match nobody, because two of its terms ask the name, or the same label, to start or end
 * in different ways.
 */
function contradictsItself(text: string): boolean {
  if (!/[=*]/.test(text) || text.includes("|")) return false;
  const terms = text.split(",").map((term) => /^(?:(.*)=)?(.*)$/s.exec(term.trim())?.slice(1) ?? []);
  const allows = (glob: string, other: string): boolean => {
    if (!other.includes("*")) return globMatcher(glob)(other);
    const ours = glob.split("*");
    const theirs = other.split("*");
    const start = ours[0] ?? "";
    const end = ours.at(-1) ?? "";
    const otherStart = theirs[0] ?? "";
    const otherEnd = theirs.at(-1) ?? "";
    return (
      (start.startsWith(otherStart) || otherStart.startsWith(start)) &&
      (end.endsWith(otherEnd) || otherEnd.endsWith(end))
    );
  };
  return terms.some(([key, glob = ""]) =>
    terms.some(([otherKey, other = ""]) => key === otherKey && !key?.endsWith("!") && !allows(glob, other)),
  );
}

/** The names in these rules that the built-in CA cannot issue, such as "web1, web2", each with what to write. */
export function oddNamesIn(all: readonly Rule[]): { name: string; fault: string }[] {
  return all.flatMap(({ from, to }, index) =>
    [...from, ...to]
      .filter((name) => !name.includes("=") && /[^\w.*|-]/.test(/\*/.test(name) ? name.replace(/\s*,\s*/g, "") : name))
      .map((name) => ({ name, fault: `Rule ${index + 1} has "${name}", which is read as one name. ${asList(name)}.` })),
  );
}

/** `subject` is what an error calls the rule. Throws `ValueError`. */
export function parseRule(raw: unknown, subject: string): Rule {
  if (typeof raw !== "object" || raw === null) throw expected("rules with from, to and handlers");
  const entry = raw as Record<string, unknown>;
  const stray = Object.keys(entry).find((key) => !FIELDS.some((field) => field === key));
  if (stray) throw new ValueError(`${subject} has the unknown key "${stray}".${suggest(stray, FIELDS)}`);
  const [from = [], to = [], handlers = []] = FIELDS.map((field) => {
    const globs = [entry[field]].flat();
    if (globs.every((glob): glob is string => typeof glob === "string" && glob.trim() !== ""))
      return globs.map((glob) => glob.trim());
    throw new ValueError(`${subject} needs "${field}": a name, glob or selector, or a list of them ("*" for all)`);
  });
  const run = handlers.find((glob) => /[\s,;|]/.test(glob));
  if (run) throw new ValueError(`${subject} has "${run}", which would match no handler. ${asList(run)}`);
  const verbless = handlers.find(
    (glob) => !glob.includes("*") && ![...METHODS, CONNECT].some((verb) => toNoun(glob).startsWith(`${toNoun(verb)}_`)),
  );
  if (verbless)
    throw new ValueError(
      `${subject} lists "${verbless}", and a handler's name starts with its verb in lower case, as in get_${verbless.replace(/^[A-Z]+_/, "")}`,
    );
  const lower = (globs: string[]): string[] => globs.map((glob) => glob.toLowerCase());
  const nearly = lower(to).find((glob) => glob !== SERVER && glob.normalize("NFKC").replace(/\.$/, "") === SERVER);
  if (nearly) throw new ValueError(`${subject} has "${nearly}", which would match nobody. Write "${SERVER}"`);
  const fault = lower([...from, ...to])
    .map(selectorInRule)
    .find((each) => typeof each === "string");
  if (fault) throw new ValueError(`in ${subject}, ${fault}`);
  const clash = lower([...from, ...to]).find(contradictsItself);
  if (clash)
    throw new ValueError(
      `${subject} has "${clash}", which would match nobody, since a client must fit every term. ${asList(clash)}`,
    );
  return { from: lower(from), to: lower(to), handlers: handlers.map(toNoun) };
}

/** Rules are tables in a config file, and the same tables written as JSON in a flag or a variable. */
export const rules: Kind<Rule[]> = {
  hint: "JSON",
  repeats: true,
  parse(raw): Rule[] {
    const entries = [raw].flat().flatMap((item) => {
      if (typeof item !== "string") return item;
      try {
        const value = JSON.parse(item);
        const twice = repeatedInJson(item);
        if (twice) throw new ValueError(`a rule has the key "${twice.key}" twice`);
        return value;
      } catch (error) {
        if (error instanceof ValueError) throw error;
        throw expected('JSON such as {"from":"web*","to":"server","handlers":["get_*"]}');
      }
    });
    return entries.map((entry, index) => parseRule(entry, `rule ${index + 1}`));
  },
};
