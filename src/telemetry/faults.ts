import { log } from "./log.ts";

/** By part of the node: what is wrong with it, while the rest goes on. */
const standing = new Map<string, string>();

/** Logs a fault when it begins or changes, and keeps it for the status, the metrics and `doctor`. */
export function setFault(part: string, message: string, level: "warn" | "error" = "warn"): void {
  if (standing.get(part) !== message) log[level](message);
  standing.set(part, message);
}

/** `news` is logged if there was a fault. */
export function clearFault(part: string, news?: string): void {
  if (standing.delete(part) && news) log.info(news);
}

export function faults(): string[] {
  return [...standing.values()];
}
