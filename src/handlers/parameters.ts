import type { PipeEvent } from "../event/types.ts";
import type { MethodSpec } from "./code.ts";

const STRINGS = /"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|`(?:[^`\\]|\\.)*`/gs;
const IDENTIFIER = /^[\p{ID_Start}$_][\p{ID_Continue}$]*/u;

/** The runtime writes what is not ASCII as escapes. */
function unescaped(source: string): string {
  return source.replace(/\\u(?:\{(\w+)\}|(\w{4}))/g, (_, long, short) =>
    String.fromCodePoint(Number.parseInt(long ?? short, 16)),
  );
}

/** The names of a function's parameters, from its source as the runtime has it: with no types and no comments. */
export function parameterNames(run: (...args: never[]) => unknown): (string | undefined)[] {
  const parameters = [""];
  let [depth, inList] = [0, false];
  for (const char of Function.prototype.toString.call(run).replace(STRINGS, "''")) {
    if (")]}".includes(char) && --depth === 0 && inList) break;
    if (inList && depth === 1 && char === ",") parameters.push("");
    else if (inList) parameters[parameters.length - 1] += char;
    if ("([{".includes(char) && depth++ === 0) inList = char === "(";
  }
  return parameters.map((parameter) => IDENTIFIER.exec(unescaped(parameter.trim()))?.[0]);
}

/** The path's arguments, then from the query the required ones that it leaves out. A string says what is wrong. */
export function completeArguments(
  { required, parameters }: MethodSpec,
  { path, query }: PipeEvent,
  args: readonly string[],
): string[] | string {
  const given = new URLSearchParams(query);
  const missing = parameters
    .slice(args.length, required)
    .map((name) => ({ name, values: name ? given.getAll(name) : [] }));
  const noun = path.split("//")[0];
  if (args.length + missing.length < required || missing.some(({ values }) => !values.length)) {
    const names = parameters.slice(0, required);
    const byName = names.length === required && names.every(Boolean) ? `, or as ${noun}?${names.join("=…&")}=…` : "";
    const got = args.length + missing.filter(({ values }) => values.length).length;
    return `needs ${required} argument(s) and got ${got}. Call it as ${noun}/${"/ARG".repeat(required)}${byName}.`;
  }
  const twice = missing.find(({ values }) => values.length > 1);
  if (twice) return `takes one ${twice.name}, and the query gives ${twice.name} twice.`;
  const garbled = missing.find(({ values }) => values[0]?.includes("\ufffd") && !/%ef%bf%bd/i.test(query));
  if (garbled) return `takes text, and the query's ${garbled.name} is not UTF-8.`;
  return [...args, ...missing.flatMap(({ values }) => values)];
}
