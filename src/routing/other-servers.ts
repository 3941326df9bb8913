import type { Gathered } from "../event/route-table.ts";
import type { Route } from "../event/types.ts";

/** The other servers of a cluster, as routing sees them. */
export interface OtherServers {
  /** This server, as the others list it. */
  readonly label: string;
  /** A route to a server that has a pipe with this name. Throws `Refused` when there is no way to ask. */
  find(name: string): Promise<Route | undefined>;
  /** Puts one control question to every other server. */
  gather<Answer>(question: string, argument: unknown): Promise<Gathered<Answer>>;
}

export const NO_ANSWERS: Gathered<never> = { answers: [], unanswered: [] };
