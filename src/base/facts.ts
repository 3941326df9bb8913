import { LIMITS } from "./limits.ts";
import { labelFault } from "./selector.ts";

/** What a client says of itself. Nothing vouches for it. */
export type Facts = Readonly<Record<string, string>>;

/** A client first gives only the digest, and the facts if the server lacks them. `partial`: a hook has not answered. */
export interface FactsMessage {
  readonly digest: string;
  readonly facts?: Facts;
  readonly partial?: boolean;
}

export const BUILT_IN_FACTS = ["os", "release", "arch", "kernel", "hostname", "cpus", "memory"] as const;

/** What is well-formed of some facts, as text. Keys are like a label's, and the server's own two are left out. */
export function boundedFacts(given: unknown, most: number): Facts {
  const pairs = Object.entries(
    typeof given === "object" && given !== null && !Array.isArray(given) ? given : {},
  ).flatMap(([name, value]) => {
    const key = name.toLowerCase();
    if (
      labelFault(key) ||
      key === "version" ||
      key === "state" ||
      !["string", "number", "boolean", "bigint"].includes(typeof value)
    )
      return [];
    return [
      [
        key,
        String(value)
          .replace(/\p{Cc}+/gu, " ")
          .trimStart()
          .slice(0, LIMITS.factCharacters)
          .trimEnd()
          .toWellFormed(),
      ],
    ];
  });
  return Object.fromEntries(pairs.slice(0, most));
}
