import { CONNECT, globMatcher, METHODS, SERVER, toNoun } from "../base/names.ts";
import type { Selector } from "../base/selector.ts";
import { parseSelector } from "../base/selector.ts";
import { expected, type Kind, ValueError } from "./kinds.ts";
import { suggest } from "./suggest.ts";

/** One `[[allow]]` entry. `from` and `to` hold selectors, and `handlers` globs. */
export interface Rule {
  readonly from: readonly string[];
  readonly to: readonly string[];
  readonly handlers: readonly string[];
}

/** An entry of `from` or `to`. A name from an outside CA may have a comma, so that alone makes no selector. */
export function selectorInRule(text: string): Selector | string {
  if (!/=|^any:|,.*\*|\*.*,/.test(text)) return { text, glob: text, matches: globMatcher(text) };
  return parseSelector(text);
}

const FIELDS = ["from", "to", "handlers"] as const;

function parseRule(raw: unknown, index: number): Rule {
  if (typeof raw !== "object" || raw === null) throw expected("rules with from, to and handlers");
  const entry = raw as Record<string, unknown>;
  const stray = Object.keys(entry).find((key) => !FIELDS.some((field) => field === key));
  if (stray) throw new ValueError(`rule ${index + 1} has the unknown key "${stray}".${suggest(stray, FIELDS)}`);
  const [from = [], to = [], handlers = []] = FIELDS.map((field) => {
    const globs = [entry[field]].flat();
    if (globs.every((glob): glob is string => typeof glob === "string" && glob.trim() !== ""))
      return globs.map((glob) => glob.trim());
    throw new ValueError(
      `rule ${index + 1} needs "${field}": a name, glob or selector, or a list of them ("*" for all)`,
    );
  });
  const verbless = handlers.find(
    (glob) => !glob.includes("*") && ![...METHODS, CONNECT].some((verb) => toNoun(glob).startsWith(`${toNoun(verb)}_`)),
  );
  if (verbless)
    throw new ValueError(
      `rule ${index + 1} lists "${verbless}", and a handler's name starts with its verb in lower case, as in get_${verbless.replace(/^[A-Z]+_/, "")}`,
    );
  const lower = (globs: string[]): string[] => globs.map((glob) => glob.toLowerCase());
  const nearly = lower(to).find((glob) => glob !== SERVER && glob.normalize("NFKC").replace(/\.$/, "") === SERVER);
  if (nearly) throw new ValueError(`rule ${index + 1} has "${nearly}", which would match nobody. Write "${SERVER}"`);
  const fault = lower([...from, ...to])
    .map(selectorInRule)
    .find((each) => typeof each === "string");
  if (fault) throw new ValueError(`in rule ${index + 1}, ${fault}`);
  return { from: lower(from), to: lower(to), handlers: handlers.map(toNoun) };
}

/** Tables in a config file; the same as JSON in a flag or variable. */
export const rules: Kind<Rule[]> = {
  hint: "JSON",
  repeats: true,
  parse(raw): Rule[] {
    const entries = [raw].flat().flatMap((item) => {
      try {
        return typeof item === "string" ? JSON.parse(item) : item;
      } catch {
        throw expected('JSON such as {"from":"web*","to":"server","handlers":["get_*"]}');
      }
    });
    return entries.map(parseRule);
  },
};
