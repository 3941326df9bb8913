import { selectorOf } from "../../access/selection.ts";
import { Refused } from "../../event/failure.ts";

// These functions read the fields of an operator's request. Each of them throws `Refused`.

export function targetIn(given: unknown): string {
  if (typeof given !== "string" || given.length > 255) throw new Refused("BadRequest", "`to` must be a selector.");
  return selectorOf(given).text;
}

export function standingTargetIn(given: unknown): string {
  const text = targetIn(given);
  if (!selectorOf(text).facts.includes("state")) return text;
  throw new Refused("BadRequest", "A deployment's selector cannot have @state, since it stands for absent hosts too.");
}

export function numberIn(given: unknown, what: string, least: number, most: number): number {
  if (typeof given === "number" && given >= least && given <= most) return given;
  throw new Refused("BadRequest", `\`${what}\` must be a number from ${least} to ${most}.`);
}
