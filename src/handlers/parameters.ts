import type { PipeEvent } from "../event/types.ts";
import type { MethodArguments, MethodSpec } from "./code.ts";

type UserFunction = (...args: never[]) => unknown;

const STRINGS = /"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|`(?:[^`\\]|\\.)*`/gs;
const IDENTIFIER = /^[\p{ID_Start}$_][\p{ID_Continue}$]*/u;

/** The runtime writes what is not ASCII as escapes. */
function unescaped(source: string): string {
  return source.replace(/\\u(?:\{(\w+)\}|(\w{4}))/g, (_, long, short) =>
    String.fromCodePoint(Number.parseInt(long ?? short, 16)),
  );
}

/** A function's parameters and what follows them, from its source as the runtime has it: with no types and no comments. */
function partsOf(run: UserFunction): { parameters: string[]; rest: string } {
  const source = Function.prototype.toString.call(run).replace(STRINGS, "''");
  const parameters = [""];
  let depth = 0;
  let inList = false;
  let at = 0;
  for (; at < source.length; at++) {
    const char = source[at] as string;
    if (")]}".includes(char) && --depth === 0 && inList) break;
    if (inList && depth === 1 && char === ",") parameters.push("");
    else if (inList) parameters[parameters.length - 1] += char;
    if ("([{".includes(char) && depth++ === 0) inList = char === "(";
  }
  return { parameters, rest: source.slice(at + 1) };
}

export function parameterNames(run: UserFunction): (string | undefined)[] {
  return partsOf(run).parameters.map((parameter) => IDENTIFIER.exec(unescaped(parameter.trim()))?.[0]);
}

/** True only if that is certain: its body is a block, and nothing in its source could return a value. */
export function returnsNothing(run: UserFunction): boolean {
  const source = Function.prototype.toString.call(run);
  return (
    !/Generator/.test(run.constructor.name) &&
    /^\s*(=>\s*)?\{/.test(partsOf(run).rest) &&
    !/^(async\s*)?[\w$]+\s*=>|\breturn\b(?!\s*[;}])|\[native code\]/.test(source)
  );
}

/**
 * The path's arguments, and then from the query those that it leaves out. An optional one that neither gives is null. A
 * string says what is wrong.
 */
export function completeArguments(
  { required, named = required, parameters }: MethodSpec,
  { path, query }: PipeEvent,
  args: readonly string[],
): MethodArguments | string {
  const given = new URLSearchParams(query);
  const missing = parameters
    .slice(args.length, named)
    .map((name) => ({ name, values: name ? given.getAll(name) : [] }));
  const needed = missing.slice(0, Math.max(0, required - args.length));
  const noun = path.split("//")[0];
  if (args.length + needed.length < required || needed.some(({ values }) => !values.length)) {
    const names = parameters.slice(0, required);
    const byName = names.length === required && names.every(Boolean) ? `, or as ${noun}?${names.join("=…&")}=…` : "";
    const got = args.length + needed.filter(({ values }) => values.length).length;
    return `needs ${required} argument(s) and got ${got}. Call it as ${noun}/${"/ARG".repeat(required)}${byName}.`;
  }
  const twice = missing.find(({ values }) => values.length > 1);
  if (twice) return `takes one ${twice.name}, and the query gives ${twice.name} twice.`;
  const garbled = missing.find(({ values }) => values[0]?.includes("\ufffd") && !/%ef%bf%bd/i.test(query));
  if (garbled) return `takes text, and the query's ${garbled.name} is not UTF-8.`;
  return [...args, ...missing.map(({ values }) => values[0] ?? null)];
}
