import type { Route } from "../event/types.ts";

export interface Gathered<Answer> {
  readonly answers: readonly { readonly server: string; readonly value: Answer; readonly route: Route }[];
  /** The servers that did not answer. */
  readonly unanswered: readonly string[];
}

/** The other servers of a cluster, as routing sees them. */
export interface Elsewhere {
  /** A route to a server that has a pipe with this name. Throws `Refused` when there is no way to ask. */
  find(name: string): Promise<Route | undefined>;
  /** Puts one control question to every other server. */
  gather<Answer>(question: string, argument: unknown): Promise<Gathered<Answer>>;
}

export const NOBODY: Gathered<never> = { answers: [], unanswered: [] };
