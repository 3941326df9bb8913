import { LIMITS } from "../base/limits.ts";
import { LEVELS, type Level } from "./log.ts";

/**
 * How many of the lines that are dropped in a second are passed on after all, since they may be a process's last. Each
 * level has as many, because what was printed last on stderr may be read before the rest of stdout.
 */
const LAST_LINES = 20;

/** Passes on so many lines a second. Of the rest it says how many there were, and passes on the last few. */
export class LineLimiter {
  private count = 0;
  private dropped = 0;
  private last = new Map<Level, (() => void)[]>();
  private timer: Timer | undefined;

  constructor(private readonly gap: (message: string) => void) {}

  get isFlooded(): boolean {
    return this.count > LIMITS.outputLinesPerSecond;
  }

  /** `write` writes one line. */
  offer(level: Level, write: () => void): void {
    this.timer ??= setTimeout(() => this.flush(), 1000).unref();
    if (++this.count <= LIMITS.outputLinesPerSecond) write();
    else if (this.last.getOrInsert(level, []).push(write) > LAST_LINES) {
      this.last.get(level)?.shift();
      this.dropped++;
    }
  }

  flush(): void {
    const { dropped, last } = this;
    clearTimeout(this.timer);
    this.timer = undefined;
    this.count = 0;
    this.dropped = 0;
    this.last = new Map();
    if (dropped)
      this.gap(
        `The handler prints over ${LIMITS.outputLinesPerSecond} lines a second, so ${dropped} lines were dropped here`,
      );
    for (const level of LEVELS.toReversed()) for (const write of last.get(level) ?? []) write();
  }
}
