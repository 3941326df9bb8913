/** How the pauses between failed attempts grow. */
export interface BackoffPolicy {
  readonly firstMs: number;
  readonly longestMs: number;
  /** Each pause is this many times the one before. The default is 2. */
  readonly factor?: number;
  /** Up to this part of a pause is left out at random, so that those who failed together do not try again together. */
  readonly jitter?: number;
}

/** The pause before the next attempt. `earlierFailures` leaves out the one that has just happened. */
export function backoffMs(
  { firstMs, longestMs, factor = 2, jitter = 0 }: BackoffPolicy,
  earlierFailures: number,
): number {
  return Math.min(firstMs * factor ** earlierFailures, longestMs) * (1 - jitter * Math.random());
}
