import { globMatcher, SERVER } from "../base/names.ts";
import type { Selector } from "../base/selector.ts";
import type { Rule } from "../config/rules.ts";
import { selectorInRule } from "../config/rules.ts";
import { candidateNames } from "../event/path.ts";
import type { PipeEvent } from "../event/types.ts";
import type { KnownNames } from "./known-names.ts";
import { selects } from "./selection.ts";

/** What is known of a call before it is made. */
export type Intent = Pick<PipeEvent, "verb" | "path" | "target" | "origin">;

type Call = Omit<Intent, "target">;

/** What one rule gives to those whom it is for. */
interface Grant {
  readonly to: readonly Selector[];
  readonly handlers: readonly ((name: string) => boolean)[];
}

function selectorsOf(texts: readonly string[]): Selector[] {
  return texts.map(selectorInRule).filter((each) => typeof each !== "string");
}

function grantOf({ to, handlers }: Pick<Rule, "to" | "handlers">): Grant {
  return { to: selectorsOf(to), handlers: handlers.map(globMatcher) };
}

function permitted(grants: readonly Grant[], { verb, path }: Call): string[] {
  return candidateNames(verb, path).filter((name) =>
    grants.some(({ handlers }) => handlers.some((fits) => fits(name))),
  );
}

/**
 * The server's access rules, which bind clients only. A path does not settle which handler it reaches, since
 * `files/a` may be a served directory or `get_files_a`. So each check yields the names that the event may
 * resolve to, and whoever resolves it holds it to them. An empty list is a denial, and none at all no restriction.
 */
export class Access {
  private rules: readonly (Grant & { from: readonly Selector[] })[] = [];

  constructor(
    rules: readonly Rule[],
    private readonly known: KnownNames,
  ) {
    this.use(rules);
  }

  use(rules: readonly Rule[]): void {
    this.rules = rules.map((rule) => ({ ...grantOf(rule), from: selectorsOf(rule.from) }));
  }

  toServer(from: string, call: Call): string[] | undefined {
    if (!this.rules.length) return undefined;
    return permitted(
      this.rulesFor(from).filter(({ to }) => to.some(({ text }) => text === SERVER)),
      call,
    );
  }

  toClient(target: string, call: Call): string[] | undefined {
    const grants = this.grantsOf(call)?.filter(({ to }) => target !== SERVER && this.anySelects(to, target));
    return grants && permitted(grants, call);
  }

  /** Whether a selector could reach anybody, judged by the rules alone and not by who exists. */
  toSomeClient(call: Call): boolean {
    const grants = this.grantsOf(call)?.filter(({ to }) => to.some(({ text }) => text !== SERVER));
    return !grants || permitted(grants, call).length > 0;
  }

  /** Nothing for a caller who may do anything. */
  private grantsOf({ origin }: Call): Grant[] | undefined {
    return origin && this.rulesFor(origin.name);
  }

  private rulesFor(client: string): Grant[] {
    return this.rules.filter(({ from }) => this.anySelects(from, client));
  }

  private anySelects(selectors: readonly Selector[], name: string): boolean {
    return selectors.some((selector) => selector.text === name || selects(selector, name, this.known));
  }
}
