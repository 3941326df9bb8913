import { LIMITS } from "../base/limits.ts";
import { shortened } from "../base/shorten.ts";
import { log } from "./log.ts";

/** What is wrong with each part of the node that has a fault, while the rest goes on. */
const standing = new Map<string, string>();
/** Called whenever a fault begins, changes or ends. */
export const faultListeners: (() => void)[] = [];

/** Logs a fault when it begins or changes, and keeps it for the status, the metrics and `doctor`. */
export function setFault(part: string, message: string, level: "warn" | "error" = "warn", deployment?: string): void {
  if (standing.get(part) === message) return;
  const [first = "", ...more] = message.split("\n");
  log[level](first, { deployment, detail: more.join("\n") || undefined });
  standing.set(part, message);
  for (const listener of faultListeners) listener();
}

/** Ends a part's fault. `news` is logged only if there was one. */
export function clearFault(part: string, news?: string, deployment?: string): void {
  if (!standing.delete(part)) return;
  if (news) log.info(news, { deployment });
  for (const listener of faultListeners) listener();
}

export function faults(): string[] {
  return [...standing.values()];
}

/** Cuts a client's faults down to as much as its server keeps. */
export function boundedFaults(given: unknown): string[] {
  return (Array.isArray(given) ? given : [])
    .slice(0, LIMITS.reportedFaults)
    .map((each) => shortened(String(each), LIMITS.faultCharacters));
}
