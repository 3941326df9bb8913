import { globMatcher, SERVER } from "../base/names.ts";
import type { Selector } from "../base/selector.ts";
import { type Rule, selectorInRule } from "../config/rules.ts";
import { candidateNames } from "../event/path.ts";
import type { PipeEvent, Principal } from "../event/types.ts";
import type { KnownNames } from "./known-names.ts";
import { selects } from "./selection.ts";

/** What is known of a call before it is made. */
export type Intent = Pick<PipeEvent, "verb" | "path" | "target" | "origin" | "token">;

type Call = Omit<Intent, "target">;

/** What one rule gives to those whom it is for. */
interface Grant {
  readonly to: readonly Selector[];
  readonly globs: readonly string[];
  readonly handlers: readonly ((name: string) => boolean)[];
}

function selectorsOf(texts: readonly string[]): Selector[] {
  return texts.map(selectorInRule).filter((each) => typeof each !== "string");
}

function grantOf({ to, handlers }: Pick<Rule, "to" | "handlers">): Grant {
  return { to: selectorsOf(to), globs: handlers, handlers: handlers.map(globMatcher) };
}

function permitted(grants: readonly Grant[], { verb, path }: Call): string[] {
  return candidateNames(verb, path).filter((name) =>
    grants.some(({ handlers }) => handlers.some((fits) => fits(name))),
  );
}

/**
 * The server's access rules, which bind clients, and the scopes of tokens. A path does not settle which handler it reaches, since
 * `files/a` may be a served directory or `get_files_a`. So each check yields the names that the event may
 * resolve to, and whoever resolves it holds it to them. An empty list is a denial, and none at all no restriction.
 */
export class Access {
  private rules: readonly (Grant & { from: readonly Selector[] })[] = [];
  private readonly scopes = new WeakMap<object, Grant>();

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
    const grants = this.grantsOnServer(from);
    return grants && permitted(grants, call);
  }

  toClient(target: string, call: Call): string[] | undefined {
    const grants = this.grantsOn(target, call);
    return grants && permitted(grants, call);
  }

  /** As globs: all that a client may call on the server. */
  handlersOnServer(from: string): string[] | undefined {
    return this.grantsOnServer(from)?.flatMap(({ globs }) => globs);
  }

  handlersOn(target: string, caller: Principal): string[] | undefined {
    return this.grantsOn(target, caller)?.flatMap(({ globs }) => globs);
  }

  /** Whether a selector could reach anybody, judged by the rules alone and not by who exists. */
  toSomeClient(call: Call): boolean {
    const grants = this.grantsOf(call)?.filter(({ to }) => to.some(({ text }) => text !== SERVER));
    return !grants || permitted(grants, call).length > 0;
  }

  private grantsOnServer(from: string): Grant[] | undefined {
    return this.rules.length
      ? this.rulesFor(from).filter(({ to }) => to.some(({ text }) => text === SERVER))
      : undefined;
  }

  private grantsOn(target: string, caller: Principal): Grant[] | undefined {
    return this.grantsOf(caller)?.filter(({ to }) => target !== SERVER && this.anySelects(to, target));
  }

  /** Nothing for a caller who may do anything. A token's expiry is for the front: what it had deferred still goes. */
  private grantsOf({ origin, token }: Principal): Grant[] | undefined {
    if (!token) return origin && this.rulesFor(origin.name);
    const scope = this.known.tokens.get(token.id);
    if (!scope || scope.revoked) return [];
    const grant = this.scopes.get(scope) ?? grantOf(scope);
    this.scopes.set(scope, grant);
    return [grant];
  }

  private rulesFor(client: string): Grant[] {
    return this.rules.filter(({ from }) => this.anySelects(from, client));
  }

  private anySelects(selectors: readonly Selector[], name: string): boolean {
    return selectors.some((selector) => selector.text === name || selects(selector, name, this.known));
  }
}
