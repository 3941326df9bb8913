import type { Heartbeats } from "./heartbeats.ts";
import type { IdlePace } from "./idle-pace.ts";

/** An answer that takes longer than this is not waited for in silence. */
const DOUBT_MS = 1000;

/** What a pipe knows of its own traffic, by the clock of its heartbeats. */
export interface PipeTimes {
  readonly heardAt: number;
  readonly wroteAt: number;
  readonly isMidFrame: boolean;
}

/**
 * The heartbeats of a pipe whose client has asked for long pauses. Only the client beats while it is idle. Whoever sends a
 * call or a heartbeat must hear something within the timeout, so that a dead pipe is found when it is needed.
 */
export class QuietWatch {
  /** When this end asked something to which nothing has come yet, and how long the pipe had been idle before. */
  private asked: { readonly at: number; readonly idleMs: number; hasBeaten: boolean } | undefined;
  /** Since when bytes have been coming in with none going out. */
  private listeningSince: number | undefined;

  /** Only the client has a `pace`. */
  constructor(
    private readonly clock: Heartbeats,
    readonly grantedMs: number,
    private readonly pace: IdlePace | undefined,
  ) {}

  asks({ heardAt }: PipeTimes, isHeartbeat: boolean): void {
    this.asked ??= { at: this.clock.now, idleMs: this.clock.now - heardAt, hasBeaten: false };
    this.asked.hasBeaten ||= isHeartbeat;
  }

  heard(): void {
    if (this.asked && this.asked.idleMs >= this.intervalMs / 2) this.pace?.wasAnswered();
    this.asked = undefined;
    this.listeningSince ??= this.clock.now;
  }

  /** The pipe has failed. */
  lost(): void {
    if (this.asked && this.asked.idleMs >= this.intervalMs / 2) this.pace?.diedAfter(this.asked.idleMs);
  }

  /** What the pipe must do now. */
  verdict({ heardAt, wroteAt, isMidFrame }: PipeTimes): "dead" | "beat" | undefined {
    const { now, timeoutMs } = this.clock;
    const { asked } = this;
    const doubtMs = Math.min(DOUBT_MS, timeoutMs / 4);
    if (wroteAt >= (this.listeningSince ?? Number.POSITIVE_INFINITY)) this.listeningSince = undefined;
    if (asked && now - asked.at >= timeoutMs) return "dead";
    if (asked) return !asked.hasBeaten && now - asked.at >= doubtMs ? "beat" : undefined;
    // The sender of a long transfer has its own heartbeats stuck behind that, and must hear that it is being heard.
    const since = this.listeningSince ?? Number.POSITIVE_INFINITY;
    const isOwed = (isMidFrame ? now : heardAt) - since >= doubtMs;
    return isOwed || (this.pace && now - Math.min(heardAt, wroteAt) >= this.intervalMs) ? "beat" : undefined;
  }

  private get intervalMs(): number {
    return Math.min(this.grantedMs, this.pace?.ms ?? this.grantedMs);
  }
}
