import { LIMITS } from "./limits.ts";
import { labelFault } from "./selector.ts";

/** What a client says of itself. Nothing vouches for it. */
export type Facts = Readonly<Record<string, string>>;

/**
 * A client first sends only the digest of its facts, and sends the facts themselves if the server lacks them. `partial`
 * means that one of its hooks has not answered.
 */
export interface FactsMessage {
  readonly digest: string;
  readonly facts?: Facts;
  readonly partial?: boolean;
}

export const BUILT_IN_FACTS = ["os", "release", "arch", "kernel", "hostname", "cpus", "memory"] as const;

/**
 * Returns at most `most` of the given facts that are well-formed, with their values as text. A key follows the rules
 * for a label's key. `version` and `state` are left out, because the server sets those itself.
 */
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
