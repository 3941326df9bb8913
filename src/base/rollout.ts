import { LIMITS } from "./limits.ts";

// How carefully a change goes over many clients. Direct fan-outs and jobs follow the same two rules.

/** `X-Event-Batch` and `X-Event-Max-Failures`. */
export interface Rollout {
  readonly batch?: number | null | undefined;
  readonly maxFailures?: number | null | undefined;
}

/**
 * Returns how many clients go at a time, or `undefined` if all go at once. A failure limit implies a batch, because
 * otherwise every client would start before the first had failed.
 */
export function batchOf({ batch, maxFailures }: Rollout = {}): number | undefined {
  return batch ?? (typeof maxFailures === "number" ? LIMITS.fanOutConcurrency : undefined);
}

export function mustStop({ maxFailures }: Rollout = {}, failures: number): boolean {
  return failures > (maxFailures ?? Number.POSITIVE_INFINITY);
}

/** In a restart, beside `--settle`, a host may take this long to load, check, drain, close and open. */
export const RESTART_SECONDS = 900;
