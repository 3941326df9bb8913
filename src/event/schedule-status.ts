import { LIMITS } from "../base/limits.ts";
import { shortened } from "../base/shorten.ts";

const OUTCOMES = ["running", "ok", "failed", "unknown"] as const;
/** They must fit in one question over the pipe. */
const MOST_STATUSES = 32;

/** How a method's schedule stands, as a node tells it. Times are ISO 8601. */
export interface ScheduleStatus {
  readonly method: string;
  readonly deployment?: string | undefined;
  readonly cron: string;
  readonly tz: string | null;
  readonly last: {
    readonly at: string;
    readonly outcome: (typeof OUTCOMES)[number];
    readonly ms?: number | undefined;
    readonly cause?: string | undefined;
  } | null;
  readonly next: string | null;
}

function textIn(given: unknown): string | null {
  return typeof given === "string" ? given.slice(0, 200).toWellFormed() : null;
}

function lastRunIn(given: unknown): ScheduleStatus["last"] {
  const { at, outcome, ms, cause } = Object(given);
  if (!OUTCOMES.includes(outcome)) return null;
  return {
    at: textIn(at) ?? "",
    outcome,
    ms: Number.isFinite(ms) ? ms : undefined,
    cause: typeof cause === "string" ? shortened(cause, LIMITS.faultCharacters) : undefined,
  };
}

/** What is well-formed of a peer's schedules, and as many as a server keeps. */
export function readScheduleStatuses(given: unknown): ScheduleStatus[] {
  return (Array.isArray(given) ? given : []).slice(0, MOST_STATUSES).map((each) => {
    const { method, deployment, cron, tz, last, next } = Object(each);
    return {
      method: textIn(method) ?? "",
      deployment: textIn(deployment) ?? undefined,
      cron: textIn(cron) ?? "",
      tz: textIn(tz),
      last: lastRunIn(last),
      next: textIn(next),
    };
  });
}
