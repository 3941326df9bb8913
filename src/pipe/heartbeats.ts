export interface HeartbeatSettings {
  /** Seconds between heartbeats. */
  readonly heartbeat: number;
  /** Seconds of silence that end a pipe. */
  readonly heartbeatTimeout: number;
  /** On a server: the most seconds between heartbeats that a client may ask for. */
  readonly maxHeartbeat?: number | undefined;
}

/** With longer pauses between heartbeats than the default, a pipe has to be tried before it is believed. */
export const BRISK_MS = 5000;

export interface Watched {
  /** `now` is the watcher's clock. */
  tick(now: number): void;
}

/**
 * One timer for the heartbeats of all pipes. Its clock counts only time in which this process ran. After a blocked loop
 * or a suspended host, timers fire before sockets are read, so by the real clock every peer would look silent.
 */
export class Heartbeats {
  readonly intervalMs: number;
  readonly longestIntervalMs: number;
  readonly silenceMs: number;
  /** How long to wait for a peer that has just been asked something, as in a handshake. */
  readonly answerMs: number;
  readonly timeoutMs: number;
  readonly tickMs: number;
  now = 0;
  private last = 0;
  private timer: Timer | undefined;
  private readonly watched = new Set<Watched>();

  constructor({ heartbeat, heartbeatTimeout, maxHeartbeat = 0 }: HeartbeatSettings) {
    this.intervalMs = heartbeat * 1000;
    this.timeoutMs = heartbeatTimeout * 1000;
    this.longestIntervalMs = maxHeartbeat * 1000;
    this.silenceMs = this.silenceAt(this.intervalMs);
    this.answerMs = Math.min(this.silenceMs, this.timeoutMs + BRISK_MS);
    this.tickMs = Math.max(5, Math.min(500, this.intervalMs / 4, (this.silenceMs - this.intervalMs) / 4));
  }

  /** A timeout that would strike before the next heartbeat is due counts from that heartbeat. */
  silenceAt(intervalMs: number): number {
    return this.timeoutMs > intervalMs ? this.timeoutMs : intervalMs + this.timeoutMs;
  }

  add(watched: Watched): void {
    this.watched.add(watched);
    if (this.timer) return;
    this.last = performance.now();
    this.timer = setInterval(() => this.tick(), this.tickMs);
  }

  delete(watched: Watched): void {
    this.watched.delete(watched);
    if (this.watched.size) return;
    clearInterval(this.timer);
    this.timer = undefined;
  }

  private tick(): void {
    const now = performance.now();
    this.now += Math.min(now - this.last, this.tickMs * 2);
    this.last = now;
    for (const watched of this.watched) watched.tick(this.now);
  }
}
