/** The pause is never shortened below this, or below this share of what was asked for if that is less. */
const SHORTEST = { ms: 15_000, share: 1 / 8 };
/** After this many heartbeats in a row have been answered, a pause that was shortened is doubled again. */
const BEATS_TO_LENGTHEN = 200;

/**
 * How long a client lets its pipe be idle. A NAT that forgets idle flows ends the pipe at the first heartbeat after a
 * pause, so the pause is then halved. An outage looks the same, and so it grows back in time. This outlives the pipes.
 */
export class IdlePace {
  ms: number;
  private answered = 0;

  constructor(readonly wishMs: number) {
    this.ms = wishMs;
  }

  wasAnswered(): void {
    if (++this.answered < BEATS_TO_LENGTHEN) return;
    this.answered = 0;
    this.ms = Math.min(this.wishMs, 2 * this.ms);
  }

  /** The pipe was found dead after it had been idle for this long. */
  diedAfter(idleMs: number): void {
    const shortestMs = Math.min(SHORTEST.ms, this.wishMs * SHORTEST.share);
    this.answered = 0;
    this.ms = Math.max(shortestMs, Math.min(this.ms, idleMs / 2));
  }
}
