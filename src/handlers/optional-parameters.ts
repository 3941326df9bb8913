import { readFileSync } from "node:fs";
import { userModules } from "../runtime/module-cache.ts";

// The runtime keeps nothing of the `?` in `limit?: number`, so the method is looked for in the files that were loaded.

const COMMENTS_AND_STRINGS = /\/\/.*|\/\*[\s\S]*?\*\/|"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'/g;
const OPTIONAL = /\w\s*\?\s*[:,)]/;
const PARAMETER = /^\s*(?:@[\w.]+(?:\(.*\))?\s*)*([\p{ID_Continue}$]*)\s*(\?)?/su;
const LONGEST_LIST = 5000;

interface WrittenParameter {
  readonly name: string;
  readonly optional: boolean;
}

/** `text` starts just after the list's opening parenthesis. */
function parametersIn(text: string): WrittenParameter[] {
  const parameters = [""];
  let depth = 0;
  for (const char of text.replaceAll("=>", "  ")) {
    if ("([{<".includes(char)) depth++;
    if (")]}>".includes(char) && --depth < 0) break;
    if (char === "," && depth === 0) parameters.push("");
    else parameters[parameters.length - 1] += char;
  }
  const written = parameters.map((each) => PARAMETER.exec(each) ?? []);
  return written.map(([, name = "", mark]) => ({ name, optional: !!mark })).filter(({ name }) => name !== "this");
}

function sourceOf(file: string): string {
  try {
    return readFileSync(file, "utf8");
  } catch {
    return "";
  }
}

/** Knows which parameters the user's TypeScript marks as optional. It reads the files only if it is asked. */
export class OptionalParameters {
  private sources: string[] | undefined;

  /**
   * How many of a method's parameters come before the first optional one. `names` are all of them, as the runtime has
   * them, which may have a number added. `functionName` is for a method that is defined under another name.
   */
  countRequired(
    methodName: string,
    functionName: string,
    names: readonly (string | undefined)[],
    most: number,
  ): number {
    this.sources ??= userModules()
      .filter((file) => /\.[cm]?tsx?$/.test(file))
      .map(sourceOf)
      .filter((text) => OPTIONAL.test(text))
      .map((text) => text.replace(COMMENTS_AND_STRINGS, " "));
    const called = [methodName, functionName || methodName].map((name) => RegExp.escape(name)).join("|");
    const start = new RegExp(
      `(?<![\\w.$])(?:${called})\\s*(?:[=:]\\s*(?:async\\s*)?(?:function\\s*\\*?\\s*)?)?(?:<[^(]*>\\s*)?\\(`,
      "g",
    );
    const lists = this.sources.flatMap((text) =>
      Array.from(text.matchAll(start), ({ 0: found, index }) => {
        return parametersIn(text.slice(index + found.length, index + found.length + LONGEST_LIST));
      }),
    );
    const isOurs = (list: WrittenParameter[]): boolean =>
      names.slice(0, most).every((name, at) => list[at] && (name ?? "").startsWith(list[at].name));
    const firsts = lists.filter(isOurs).map((list) => list.findIndex(({ optional }) => optional));
    return Math.min(most, ...firsts.filter((at) => at >= 0));
  }
}
