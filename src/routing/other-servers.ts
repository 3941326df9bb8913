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

/** The names that have a pipe here or on another server, and the servers that did not say. */
export async function connectedNames(
  here: { names(): string[] },
  others: Pick<OtherServers, "gather"> | undefined,
  glob = "*",
): Promise<{ names: Set<string>; unanswered: readonly string[] }> {
  const { answers, unanswered } = (await others?.gather<string[]>("names", glob)) ?? NO_ANSWERS;
  return { names: new Set([...here.names(), ...answers.flatMap(({ value }) => value)]), unanswered };
}
