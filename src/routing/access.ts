import { matchesGlob, SERVER } from "../base/names.ts";
import type { Rule } from "../config/rules.ts";
import { candidateNames } from "../event/path.ts";
import type { PipeEvent } from "../event/types.ts";

type Call = Pick<PipeEvent, "verb" | "path">;

function matchesAny(globs: readonly string[], text: string): boolean {
  return globs.some((glob) => matchesGlob(glob, text));
}

/**
 * The server's access rules, which bind clients only. A path does not settle which handler it reaches, since
 * `files/a` may be a served directory or `get_files_a`. So each check yields the names that the event may
 * resolve to, and whoever resolves it holds it to them. An empty list is a denial.
 */
export class Access {
  constructor(public rules: readonly Rule[]) {}

  /** `undefined` when there are no rules, and so no restriction. */
  toServer(from: string, call: Call): string[] | undefined {
    return this.rules.length ? this.permitted(from, call, (to) => to.includes(SERVER)) : undefined;
  }

  toClient(from: string, target: string, call: Call): string[] {
    return target === SERVER ? [] : this.permitted(from, call, (to) => matchesAny(to, target));
  }

  /** Whether a fan-out could reach anybody, judged by the rules alone and not by who exists. */
  toSomeClient(from: string, call: Call): boolean {
    return this.permitted(from, call, (to) => to.some((glob) => glob !== SERVER)).length > 0;
  }

  private permitted(from: string, { verb, path }: Call, reaches: (to: readonly string[]) => boolean): string[] {
    const rules = this.rules.filter((rule) => matchesAny(rule.from, from) && reaches(rule.to));
    return candidateNames(verb, path).filter((name) => rules.some((rule) => matchesAny(rule.handlers, name)));
  }
}
