import { UsageError } from "../base/errors.ts";
import { readText } from "./read-text.ts";

// The libraries that read `.env` files pass over a line that they do not understand. Here that is an error, since a
// setting that is silently lost would be missing on every host. No error shows a line, which may hold a secret.

const ASSIGNMENT = /[^\S\n]*(?:export[^\S\n]+)?([\w.-]+)[^\S\n]*=/y;
const NOTHING_MORE = /[^\S\n]*(?:#.*)?(?:\n|$)/y;
const QUOTED = /[^\S\n]*(?:"((?:[^"\\]|\\[\s\S])*)"|'((?:[^']|'\\'')*)'(?!\\'')|`([^`]*)`)/y;
const ESCAPES: Record<string, string> = { n: "\n", r: "\r", t: "\t", '"': '"', "\\": "\\", $: "$", "`": "`", "\n": "" };

function unescaped(text: string): string {
  return text.replace(/\\([\s\S])/g, (whole, character: string) => ESCAPES[character] ?? whole);
}

/** Returns the variables in their order. Of two with one name the later holds. Throws `UsageError`. */
export function parseEnvFile(text: string, path: string): Map<string, string> {
  const variables = new Map<string, string>();
  let at = 0;
  const take = (pattern: RegExp): RegExpExecArray | null => {
    pattern.lastIndex = at;
    const match = pattern.exec(text);
    at += match?.[0].length ?? 0;
    return match;
  };
  const fail = (place: number, why: string): never => {
    throw new UsageError(`Cannot read ${path}, line ${text.slice(0, place).split("\n").length}: ${why}`);
  };
  while (at < text.length) {
    const start = at;
    if (take(NOTHING_MORE)) continue;
    const name =
      take(ASSIGNMENT)?.[1] ?? fail(start, "expected NAME=VALUE. Put quotes around a value of several lines.");
    const [whole, double, single, backticked] = take(QUOTED) ?? [];
    if (whole !== undefined) {
      if (!take(NOTHING_MORE)) fail(start, `something follows the quote that closes ${name}. Is a quote missing?`);
      variables.set(name, backticked ?? single?.replaceAll("'\\''", "'") ?? unescaped(double ?? ""));
      continue;
    }
    const bare = take(/[^\n]*/y)?.[0] ?? "";
    if (/^\s*["'`]/.test(bare)) fail(start, `the quote that opens ${name} is never closed.`);
    if (/^\s*[\u2018\u201c\u201e]/.test(bare)) fail(start, `${name} has a curly quote. Type it again.`);
    variables.set(name, bare.replace(/\s#.*/, "").trim());
  }
  return variables;
}

/** Throws `UserError`. */
export function readEnvFile(path: string): Map<string, string> {
  return parseEnvFile(readText(path, "the file of settings"), path);
}
