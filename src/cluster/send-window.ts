const KiB = 1024;
/** The window's bounds. The upper one keeps NATS far from dropping either end as a slow consumer. */
const WINDOW = { least: 32 * KiB, most: 4096 * KiB };
/** How long bytes may queue on their way. Pings, and the questions of other calls, wait behind them. */
const QUEUE_MS = 200;
/** After a pause this long the window starts small again, since the link may have changed. */
const IDLE_MS = 1000;

/** How much a session may have unacknowledged: as much as the link carries without a queue building up. */
export class SendWindow {
  private size: number;
  private sent = 0;
  private acknowledged = 0;
  private readonly marks: { end: number; at: number }[] = [];
  private lastAt = 0;
  private shortestMs = Number.POSITIVE_INFINITY;

  /** Without `adapts`, the peer acknowledges too rarely for anything but the largest window. */
  constructor(private readonly adapts: boolean) {
    this.size = adapts ? WINDOW.least : WINDOW.most;
  }

  /**
   * The most that the next message may carry. It is a quarter of the window, so that a full window waits for several
   * acknowledgements instead of one.
   */
  get room(): number {
    if (this.adapts && performance.now() - this.lastAt > IDLE_MS) this.size = WINDOW.least;
    return this.sent - this.acknowledged < this.size ? Math.floor(this.size / 4) : 0;
  }

  took(bytes: number): void {
    this.sent += bytes;
    this.lastAt = performance.now();
    if (this.adapts) this.marks.push({ end: this.sent, at: this.lastAt });
  }

  acknowledge(bytes: number): void {
    const used = this.sent - this.acknowledged >= this.size / 2;
    // While a link moves, an acknowledgement may come twice.
    this.acknowledged = Math.min(this.sent, this.acknowledged + bytes);
    const newest = this.marks.splice(0, this.marks.findLastIndex(({ end }) => end <= this.acknowledged) + 1).at(-1);
    if (!newest) return;
    const ms = performance.now() - newest.at;
    this.shortestMs = Math.min(this.shortestMs, ms);
    if (ms > this.shortestMs + QUEUE_MS) this.size = Math.max(WINDOW.least, this.size - bytes / 2);
    else if (used) this.size = Math.min(WINDOW.most, this.size + bytes);
  }
}
