import { UsageError } from "../../base/errors.ts";
import { oddNamesIn, type Rule } from "../../config/rules.ts";
import { log } from "../../telemetry/log.ts";
import type { Identity } from "../identity.ts";

/**
 * Throws `UsageError` for a name that no client of this server can have. An outside CA can give any name, commas
 * included, so with one of those a name that has not been seen is only warned of.
 */
export function checkRuleNames(
  rules: readonly Rule[] = [],
  { builtIn, authorities }: Identity,
  isKnown: (name: string) => boolean = () => false,
): void {
  for (const { name, fault } of oddNamesIn(rules)) {
    if (builtIn && authorities.length === 1) throw new UsageError(fault);
    if (!isKnown(name)) log.warn(`${fault} No client has had that name`);
  }
}
