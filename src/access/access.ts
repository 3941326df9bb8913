import { globMatcher, SERVER } from "../base/names.ts";
import type { Selector } from "../base/selector.ts";
import { type Rule, selectorInRule } from "../config/rules.ts";
import { DEPLOY_HANDLERS } from "../event/deployed-code.ts";
import { candidateNames } from "../event/path.ts";
import type { Caller, Intent } from "../event/types.ts";
import { denialFor } from "./denials.ts";
import type { KnownNames } from "./known-names.ts";
import type { CallScope, TokenAction, TokenScope } from "./scopes.ts";
import { selects } from "./selection.ts";
import { View } from "./view.ts";

type Call = Omit<Intent, "target">;

/** What one rule gives to those whom it is for. */
interface Grant {
  readonly to: readonly Selector[];
  readonly globs: readonly string[];
  readonly handlers: readonly ((name: string) => boolean)[];
}

/** No glob opens the paths of scripts and restarts. */
const RUNNING: Grant = {
  to: selectorsOf(["*"]),
  globs: DEPLOY_HANDLERS,
  handlers: [(name) => DEPLOY_HANDLERS.includes(name)],
};

type Grants = "all" | readonly Grant[];

function selectorsOf(texts: readonly string[]): Selector[] {
  return texts.map(selectorInRule).filter((each) => typeof each !== "string");
}

function grantOf({ to, handlers }: CallScope): Grant {
  return {
    to: selectorsOf(to),
    globs: handlers,
    handlers: handlers.map(globMatcher).map((fits) => (name) => !DEPLOY_HANDLERS.includes(name) && fits(name)),
  };
}

function hasRight({ can }: TokenScope, action: TokenAction): boolean {
  return can.includes(action) || can.includes("admin");
}

function grantsIn(scope: TokenScope): Grant[] {
  const grants = [scope, ...scope.grants].map(grantOf);
  return hasRight(scope, "deploy") ? [...grants, RUNNING] : grants;
}

/** The caller with a permit for this call. Nothing if it is denied. */
function admit(grants: Grants, { verb, path, caller }: Call): Caller | undefined {
  if (grants === "all") return caller.permit === "all" ? caller : { ...caller, permit: "all" };
  const allowed = (name: string): boolean => grants.some(({ handlers }) => handlers.some((fits) => fits(name)));
  const permit = candidateNames(verb, path).filter(allowed);
  return permit.length ? { ...caller, permit } : undefined;
}

/** The globs of the handlers that these grants allow, or nothing if they allow none. */
function globsOf(grants: Grants): readonly string[] | undefined {
  const globs = grants === "all" ? ["*"] : grants.flatMap((grant) => grant.globs);
  return globs.length ? globs : undefined;
}

/**
 * The server's access rules, which bind clients, and the scopes of tokens. A path does not settle which handler it
 * reaches, since `files/a` may be a served directory or `get_files_a`. So a call is admitted with a permit for the names
 * that it may resolve to, and whoever resolves it holds it to them.
 */
export class Access {
  private rules: readonly (Grant & { from: readonly Selector[] })[] = [];
  private readonly scopes = new WeakMap<TokenScope, readonly Grant[]>();

  /** `connected` gives the names that have a pipe to any server. */
  constructor(
    private readonly known: KnownNames,
    private readonly connected: () => Promise<ReadonlySet<string>>,
  ) {}

  use(rules: readonly Rule[]): void {
    this.rules = rules.map((rule) => ({ ...grantOf(rule), from: selectorsOf(rule.from) }));
  }

  toServer(call: Call): Caller | undefined {
    return admit(this.grantsOnServer(call.caller), call);
  }

  toClient(target: string, call: Call): Caller | undefined {
    return admit(this.grantsOn(target, call.caller), call);
  }

  /** Whether a selector could reach anybody, judged by the rules alone and not by who exists. */
  toSomeClient(call: Call): boolean {
    const grants = this.grantsOf(call.caller);
    return (
      grants === "all" ||
      !!admit(
        grants.filter(({ to }) => to.some(({ text }) => text !== SERVER)),
        call,
      )
    );
  }

  /** What the caller may know of the clients. With `call`, only of those that it may make that call to. */
  viewOf(caller: Caller, call?: Pick<Call, "verb" | "path">): View {
    const readsAll = !call && this.can(caller, "read");
    const grantsOnClient = (name: string): Grants => (readsAll ? "all" : this.grantsOn(name, caller));
    const handlersOn: View["handlersOn"] = (name) =>
      globsOf(name === SERVER ? this.grantsOnServer(caller) : grantsOnClient(name));
    const sees = (name: string): boolean =>
      name !== SERVER &&
      !!(call ? this.toClient(name, { verb: call.verb, path: call.path, caller }) : handlersOn(name));
    return new View(this.known, sees, handlersOn, this.connected, caller.kind === "front" || readsAll);
  }

  /** Globs of the handlers that a caller may call on a client. With the right to read, it sees more than these. */
  callableOn(name: string, caller: Caller): readonly string[] {
    return globsOf(this.grantsOn(name, caller)) ?? [];
  }

  /** The clients whose logs a caller of the front may read. */
  logViewOf(caller: Caller): View {
    const scope = caller.token && this.known.tokens.get(caller.token.id);
    const within = selectorsOf(this.can(caller, "logs") ? (scope?.to ?? []) : []);
    const readsAll = !caller.token || this.can(caller, "admin");
    const sees = (name: string): boolean => readsAll || within.some((selector) => selects(selector, name, this.known));
    return new View(this.known, sees, () => undefined, this.connected, false);
  }

  /** Whether a scoped token was made with `--can ACTION`, or with `--can admin`. */
  can({ token }: Caller, action: TokenAction): boolean {
    const scope = token && this.known.tokens.get(token.id);
    return !!scope && !scope.revoked && hasRight(scope, action);
  }

  /** Why a caller is denied, in words that are the same whether or not the target exists. */
  denialOf(caller: Caller): string {
    const { token } = caller;
    return token && this.known.tokens.get(token.id)?.revoked
      ? `The token ${token.name} has been revoked.`
      : denialFor(caller);
  }

  private grantsOnServer({ peer }: Caller): Grants {
    if (!peer) return [];
    return this.rules.length
      ? this.rulesFor(peer.name).filter(({ to }) => to.some(({ text }) => text === SERVER))
      : "all";
  }

  private grantsOn(target: string, caller: Caller): Grants {
    const grants = this.grantsOf(caller);
    return grants === "all" ? grants : grants.filter(({ to }) => target !== SERVER && this.anySelects(to, target));
  }

  /** A token's expiry is for the front to check: what it had deferred still goes. */
  private grantsOf({ kind, peer, token }: Caller): Grants {
    if (peer) return this.rulesFor(peer.name);
    if (kind === "front" || kind === "visitor") return "all";
    const scope = token && this.known.tokens.get(token.id);
    if (!scope || scope.revoked) return [];
    const grants = this.scopes.get(scope) ?? grantsIn(scope);
    this.scopes.set(scope, grants);
    return grants;
  }

  private rulesFor(client: string): Grant[] {
    return this.rules.filter(({ from }) => this.anySelects(from, client));
  }

  private anySelects(selectors: readonly Selector[], name: string): boolean {
    return selectors.some((selector) => selector.text === name || selects(selector, name, this.known));
  }
}
