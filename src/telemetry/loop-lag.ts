import type { Readings } from "./metrics.ts";

const TICK_MS = 100;
const WINDOW_MS = 30_000;

/** How late a timer fires, which is how long a call would have waited for the node's one thread. */
export class LoopLag {
  private totalMs = 0;
  /** The worst lag in this window, and in the one before. */
  private worstMs = [0, 0];

  constructor() {
    let last = performance.now();
    let window = 0;
    setInterval(() => {
      const now = performance.now();
      const lag = Math.max(0, now - last - TICK_MS);
      if (window !== Math.floor(now / WINDOW_MS)) this.worstMs = [0, this.worstMs[0] ?? 0];
      this.worstMs[0] = Math.max(this.worstMs[0] ?? 0, lag);
      this.totalMs += lag;
      last = now;
      window = Math.floor(now / WINDOW_MS);
    }, TICK_MS).unref();
  }

  readings(): Readings {
    return {
      event_loop_lag_seconds: {
        help: "The longest that a timer was late in the last 30 to 60 s.",
        value: Math.max(...this.worstMs) / 1000,
      },
      event_loop_lag_seconds_total: { help: "All of that timer's lateness.", value: this.totalMs / 1000 },
    };
  }
}
