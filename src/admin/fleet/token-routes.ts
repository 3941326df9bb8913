import { checkTokenName, type ScopedToken, stateOfToken } from "../../access/scoped-tokens.ts";
import { formatGrant, TOKEN_ACTIONS, type TokenScope, tokenScopeOf } from "../../access/scopes.ts";
import { looksLikeSelector } from "../../base/selector.ts";
import { isoTime } from "../../base/time.ts";
import * as kinds from "../../config/kinds.ts";
import { suggest } from "../../config/suggest.ts";
import { Refused } from "../../event/failure.ts";
import { idOfInvite } from "../../identity/joining/invites.ts";
import type { AdminRoute } from "../table.ts";
import {
  type Confirmation,
  confirmAll,
  type FleetAdmin,
  type FleetRequest,
  fleetRoute,
  NUMBER_SCHEMA,
  suggestName,
  TEXT_SCHEMA,
  TEXTS_SCHEMA,
} from "./fleet-route.ts";

/** A row of `token list`. */
export interface TokenListing extends TokenScope {
  readonly name: string;
  readonly state: ReturnType<typeof stateOfToken>;
  readonly created: string | null;
  readonly expires: string | null;
}

export interface NewToken extends Confirmation {
  readonly name: string;
  /** It is kept nowhere. */
  readonly token: string;
  readonly expires: string | null;
  readonly warnings: readonly string[];
}

export interface TokenRevocation extends Confirmation {
  readonly name: string;
  /** The ids of the invites that it made, which end with it. */
  readonly invites: readonly string[];
  /** Those of them with which hosts have joined. */
  readonly usedInvites: readonly string[];
}

/** A comma is part of a selector or a grant, so it does not split one. */
function wholeTexts(hint: string): kinds.Kind<string[]> {
  return { hint, repeats: true, parse: (raw) => [raw].flat().map((each) => kinds.textOf(each, "some text")) };
}

/** What `token create` and `POST /_/tokens` take. */
export const TOKEN_KINDS = {
  to: wholeTexts("SELECTOR"),
  handlers: kinds.list(kinds.text("GLOB")),
  grants: wholeTexts("SELECTOR:HANDLERS"),
  can: kinds.list(kinds.oneOf(...TOKEN_ACTIONS)),
  ttl: kinds.seconds(0.1, 3653 * 86_400),
};
const BODY = kinds.tableOf({ ...TOKEN_KINDS, name: kinds.text("NAME") });
const DEFAULT_TTL = 90 * 86_400;

function listingOf(token: ScopedToken): TokenListing {
  const { name, to, handlers, grants, can, created, expires } = token;
  return {
    name,
    state: stateOfToken(token),
    to,
    handlers,
    grants,
    can,
    created: isoTime(created),
    expires: isoTime(expires),
  };
}

function listTokens({ state }: FleetAdmin): { tokens: TokenListing[] } {
  state.ledger.refresh();
  const tokens = state.tokens.all().sort((a, b) => a.name.localeCompare(b.name) || a.created - b.created);
  return { tokens: tokens.map(listingOf) };
}

function scopeInWords({ to, handlers, grants, can }: TokenScope): string[] {
  const terms = Object.entries({ to, handlers, grants: grants.map(formatGrant), can });
  return terms.flatMap(([key, values]) => (values.length ? `${key} ${values.join(" ")}` : []));
}

async function create(admin: FleetAdmin, { by, body }: FleetRequest): Promise<NewToken> {
  const { ledger, tokens, names, audit } = admin.state;
  const { name: given = "", ttl = DEFAULT_TTL, ...wish } = await body(BODY);
  const name = checkTokenName(given);
  const scope = tokenScopeOf(wish);
  const { text, token } = await ledger.commit(() => {
    audit({ action: "token-create", by, detail: `${name}: ${[...scopeInWords(scope), `for ${ttl} s`].join("; ")}` });
    return tokens.create(name, scope, ttl);
  });
  const unknown = [scope, ...scope.grants]
    .flatMap(({ to }) => to)
    .filter((each) => !looksLikeSelector(each) && !names.get(each));
  const warnings = unknown.map((each) => `No client is named ${each} yet.${suggestName(each, admin)}`);
  const confirmation = await confirmAll(admin, { [tokens.register.kind]: [token.id] });
  return { name, token: text, expires: isoTime(token.expires), warnings, ...confirmation };
}

async function revoke(admin: FleetAdmin, { id, by }: FleetRequest): Promise<TokenRevocation> {
  const { ledger, tokens, invites, audit } = admin.state;
  const name = checkTokenName(id);
  const ids = await ledger.commit(() => {
    const revoked = tokens.revoke(name);
    if (revoked.length) audit({ action: "token-revoke", by, detail: name });
    return revoked;
  });
  const others = tokens.all().map((each) => each.name);
  if (!ids.length) throw new Refused("Conflict", `There is no token named ${name}.${suggest(name, others)}`);
  const made = invites.all().filter((invite) => invite.by && ids.includes(invite.by));
  return {
    name,
    invites: made.map(idOfInvite),
    usedInvites: made.filter(({ used }) => used).map(idOfInvite),
    ...(await confirmAll(admin, { [tokens.register.kind]: ids })),
  };
}

/** `token create`, `token list` and `token revoke`. */
export function tokenRoutes(admin: FleetAdmin): AdminRoute[] {
  const rights = { type: "array", items: { enum: TOKEN_ACTIONS } };
  return [
    fleetRoute(admin, "GET tokens", { id: "list_tokens", summary: "List the scoped tokens" }, () => listTokens(admin)),
    fleetRoute(
      admin,
      "POST tokens",
      {
        id: "create_token",
        summary: "Make a scoped token",
        body: {
          name: TEXT_SCHEMA,
          to: TEXTS_SCHEMA,
          handlers: TEXTS_SCHEMA,
          grants: TEXTS_SCHEMA,
          can: rights,
          ttl: NUMBER_SCHEMA,
        },
        required: ["name"],
      },
      (request) => create(admin, request),
    ),
    fleetRoute(
      admin,
      "POST tokens/:id/revoke",
      { id: "revoke_token", summary: "End a scoped token, and the invites that it made", parameter: "name" },
      (request) => revoke(admin, request),
    ),
  ];
}
