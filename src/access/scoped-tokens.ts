import { UsageError, UserError } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { randomHex } from "../base/random.ts";
import { DAY_MS } from "../base/time.ts";
import type { TokenRef } from "../event/types.ts";
import type { Ledger } from "../storage/ledger.ts";
import type { Register } from "../storage/register.ts";
import type { CallScope, TokenScope } from "./scopes.ts";

export const TOKEN_PREFIX = "rpt_";

/** A token as the ledger has it, under the SHA-256 of its text. */
export interface ScopedToken extends TokenRef, TokenScope {
  readonly created: number;
  readonly expires: number;
  readonly revoked: boolean;
}

/** For this long after its expiry, its holder is told why it no longer works. */
const REMEMBERED_MS = 30 * DAY_MS;

function idOf(text: string): string {
  return Bun.CryptoHasher.hash("sha256", text, "hex");
}

export function stateOfToken({ revoked, expires }: ScopedToken): "valid" | "revoked" | "expired" {
  return revoked ? "revoked" : expires <= Date.now() ? "expired" : "valid";
}

function parse(id: string, value: string | null): ScopedToken | undefined {
  try {
    const { name, to, handlers, grants = [], can = [], created, expires, revoked } = JSON.parse(value ?? "");
    const texts = (list: readonly unknown[]): string[] => list.map(String);
    return {
      id,
      name: String(name),
      to: texts(to),
      handlers: texts(handlers),
      grants: grants.map((each: CallScope) => ({ to: texts(each.to), handlers: texts(each.handlers) })),
      can: texts(can),
      created: +created,
      expires: +expires || 0,
      revoked: !!revoked,
    };
  } catch {
    return undefined;
  }
}

/** Throws `UsageError`. */
export function checkTokenName(given: string): string {
  // The error does not repeat it, since it may be the token itself.
  if (/^[a-z\d][\w.-]{0,63}$/i.test(given) && !given.startsWith(TOKEN_PREFIX)) return given.toLowerCase();
  throw new UsageError(
    'Give the token\'s name: up to 64 letters, digits, ".", "_" or "-". `restpipe token list` shows them.',
  );
}

/** The tokens that open a part of a server's front. */
export class ScopedTokens {
  readonly register: Register;
  private readonly byId = new Map<string, ScopedToken>();

  constructor(private readonly ledger: Ledger) {
    this.register = ledger.declare("token");
    this.register.listeners.push((changed) => {
      for (const { name: id, value } of changed) {
        const token = parse(id, value);
        if (token) this.byId.set(id, token);
        else this.byId.delete(id);
      }
    });
  }

  get(id: string): ScopedToken | undefined {
    return this.byId.get(id);
  }

  all(): ScopedToken[] {
    return [...this.byId.values()];
  }

  /** Whether a text has the form of a scoped token. */
  resembles(text: string): boolean {
    return text.startsWith(TOKEN_PREFIX);
  }

  /** A miss reads the disk, since it may have been made a moment ago. */
  find(text: string): ScopedToken | undefined {
    const id = idOf(text);
    if (!this.byId.has(id)) this.ledger.refresh();
    return this.byId.get(id);
  }

  /** Returns its text, which is kept nowhere. Throws `UserError`. */
  create(name: string, scope: TokenScope, ttlSeconds: number): { text: string; token: ScopedToken } {
    const text = TOKEN_PREFIX + randomHex(24);
    const id = idOf(text);
    const created = Date.now();
    const stored = {
      name,
      to: scope.to,
      handlers: scope.handlers,
      // An earlier release passes over these, and so gives the token less, never more.
      grants: scope.grants,
      can: scope.can,
      created,
      expires: created + Math.round(ttlSeconds * 1000),
      revoked: false,
    };
    this.register.change(() => {
      const valid = this.all().filter((each) => stateOfToken(each) === "valid");
      if (valid.some((each) => each.name === name))
        throw new UserError(
          `There is a token named ${name} already.\nChoose another name, or first run \`restpipe token revoke ${name}\`.`,
        );
      if (valid.length >= LIMITS.tokens)
        throw new UserError(`There are ${LIMITS.tokens} tokens, which is the most. Revoke one.`);
      const forgotten = this.all().filter(({ expires }) => expires < created - REMEMBERED_MS);
      return [[id, JSON.stringify(stored)], ...forgotten.map((each) => [each.id, null] as const)];
    });
    return { text, token: { id, ...stored } };
  }

  /** Revokes every token that has had the name, and returns their ids. */
  revoke(name: string): string[] {
    return this.register.change(() =>
      this.all().flatMap(({ id, ...token }) =>
        token.name === name ? [[id, JSON.stringify({ ...token, revoked: true })] as const] : [],
      ),
    );
  }
}
