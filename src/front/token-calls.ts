import { isoTime } from "../base/time.ts";
import type { Lifetime } from "../event/lifetime.ts";
import type { TokenRef } from "../event/types.ts";

/** The scoped tokens of a server, as its front sees them. */
export interface KnownTokens {
  resembles(text: string): boolean;
  find(text: string): KnownToken | undefined;
  get(id: string): KnownToken | undefined;
  /** Called for each use of a token that no longer works. */
  lapsed?(token: KnownToken, why: string): void;
}

export interface KnownToken extends TokenRef {
  readonly expires: number;
  readonly revoked: boolean;
}

const REVIEW_MS = 250;

/** Says why a token no longer works, or returns `undefined` if it still does. */
export function lapseOf({ name, revoked, expires }: KnownToken): string | undefined {
  if (revoked) return `The token ${name} has been revoked.`;
  return expires <= Date.now() ? `The token ${name} expired at ${isoTime(expires)}. Ask for a new one.` : undefined;
}

/** Ends the streams, connections and waits of a token that is revoked or expires while they last. */
export class TokenCalls {
  private readonly calls = new Map<Lifetime, string>();
  private timer: Timer | undefined;

  constructor(private readonly tokens: KnownTokens) {}

  follow({ id }: TokenRef, lifetime: Lifetime): void {
    this.calls.set(lifetime, id);
    lifetime.onEnd(() => this.calls.delete(lifetime));
    this.timer ??= setTimeout(() => this.review(), REVIEW_MS).unref();
  }

  private review(): void {
    for (const [lifetime, id] of this.calls) {
      const token = this.tokens.get(id);
      if (!token || lapseOf(token)) lifetime.end("cancelled");
    }
    this.timer = this.calls.size ? this.timer?.refresh() : undefined;
  }
}
