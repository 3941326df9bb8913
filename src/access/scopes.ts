import { UsageError } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { SERVER } from "../base/names.ts";
import { ValueError } from "../config/kinds.ts";
import { parseRule, type Rule } from "../config/rules.ts";

/** What `token create --can` takes. */
export const TOKEN_ACTIONS = ["metrics", "audit", "invite", "deploy", "read", "logs", "admin"] as const;
export type TokenAction = (typeof TOKEN_ACTIONS)[number];

/** Any of these handlers may be called on any of these clients. */
export type CallScope = Pick<Rule, "to" | "handlers">;

/** All that a token allows. Its own `to` and `handlers` are one scope, and each grant is another. */
export interface TokenScope extends CallScope {
  readonly grants: readonly CallScope[];
  /** What it may do to the whole fleet. */
  readonly can: readonly string[];
}

/** A scope as a user gives it. A grant is `SELECTOR:HANDLER[,HANDLER]`. */
export interface ScopeWish {
  readonly to?: readonly string[] | undefined;
  readonly handlers?: readonly string[] | undefined;
  readonly grants?: readonly string[] | undefined;
  readonly can?: readonly TokenAction[] | undefined;
}

function callScopeOf(to: readonly string[], handlers: readonly string[]): CallScope {
  const rule = parseRule({ from: "*", to, handlers }, "it");
  if (!rule.handlers.length) throw new ValueError("--handlers is empty");
  if (rule.to.includes(SERVER)) throw new ValueError("a token is for the server's front, which reaches only clients");
  const listed = rule.to.find((each) => /^[^*=]*,[^*=]*$/.test(each));
  if (listed) throw new ValueError(`${listed} is read as one name. For several, repeat --to or --grant`);
  return { to: rule.to, handlers: rule.handlers };
}

function grantOf(text: string): CallScope {
  const [, selector, handlers] = /^(.+):([^:]+)$/s.exec(text.trim()) ?? [];
  if (selector && handlers) return callScopeOf([selector], handlers.split(","));
  throw new ValueError(`the grant "${text}" is not SELECTOR:HANDLER[,HANDLER], as in 'role=web:get_*,post_restart'`);
}

/** With nothing given, it may call everything. With only rights or grants, it has only those. Throws `UsageError`. */
export function tokenScopeOf({ to, handlers, grants = [], can = [] }: ScopeWish): TokenScope {
  try {
    if (grants.length > LIMITS.grantsPerToken)
      throw new ValueError(`a token has ${LIMITS.grantsPerToken} grants at most`);
    const hasOwnScope = to || handlers || !(can.length || grants.length);
    const scope = callScopeOf(to ?? ["*"], handlers ?? ["*"]);
    // With the right to read logs, `to` says whose, and allows no call unless handlers are named too.
    const onlyReads = can.includes("logs") && !handlers;
    const own = onlyReads ? { to: scope.to, handlers: [] } : hasOwnScope ? scope : { to: [], handlers: [] };
    return { ...own, grants: grants.map(grantOf), can: [...new Set(can)] };
  } catch (error) {
    throw error instanceof ValueError ? new UsageError(`Bad scope: ${error.message}.`) : error;
  }
}

export function formatGrant({ to, handlers }: CallScope): string {
  return `${to.join()}:${handlers.join()}`;
}
