import { Refused, refusal } from "../event/failure.ts";
import { headerOf } from "../event/headers.ts";
import { preference } from "../event/prefer.ts";
import type { PipeEvent, Principal, Reply } from "../event/types.ts";
import type { Waiting } from "../event/waiting.ts";

// What `/_/events` and `/_/jobs` read from a request in the same way.

const LONGEST_WAIT_SECONDS = 3600;
const LISTED = { usually: 100, atMost: 10_000 };

export function wrongVerb({ verb }: PipeEvent, allowed: readonly string[]): Reply | undefined {
  if (allowed.includes(verb)) return undefined;
  return {
    ...refusal("MethodNotAllowed", "That verb does not apply here."),
    headers: `allow:${allowed.join(", ").toUpperCase()}\n`,
  };
}

/** Throws `Refused`. */
export function filterOf(query: URLSearchParams, states: readonly string[]): { state: string | null; limit: number } {
  const state = query.get("state");
  if (state !== null && !states.includes(state))
    throw new Refused("BadRequest", `A state is one of ${states.join(", ")}.`);
  return {
    state,
    limit: Math.min(Math.max(1, Math.floor(Number(query.get("limit"))) || LISTED.usually), LISTED.atMost),
  };
}

/** Honours `Prefer: wait`, until `id` is woken. */
export async function waitAsAsked({ headers, lifetime }: PipeEvent, waiting: Waiting, id: string): Promise<void> {
  const seconds = Math.min(Number(preference(headerOf(headers, "prefer"), "wait")) || 0, LONGEST_WAIT_SECONDS);
  if (seconds <= 0) return;
  lifetime.extend(seconds * 1000 + 5000);
  await waiting.for([id], seconds * 1000, lifetime);
}

/** A scoped token sees only what was sent with it. */
export function isVisibleTo({ token }: Principal, { owner }: { readonly owner: string | null }): boolean {
  return !token || token.id === owner;
}
