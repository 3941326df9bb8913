export interface HeartbeatSettings {
  /** Seconds between heartbeats. */
  readonly heartbeat: number;
  /** Seconds of silence that end a pipe. */
  readonly heartbeatTimeout: number;
}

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
  readonly silenceMs: number;
  readonly timeoutMs: number;
  readonly tickMs: number;
  now = 0;
  private last = 0;
  private timer: Timer | undefined;
  private readonly watched = new Set<Watched>();

  constructor({ heartbeat, heartbeatTimeout }: HeartbeatSettings) {
    this.intervalMs = heartbeat * 1000;
    this.timeoutMs = heartbeatTimeout * 1000;
    // A timeout that would strike before the next heartbeat is due counts from that heartbeat.
    this.silenceMs = (heartbeatTimeout > heartbeat ? heartbeatTimeout : heartbeat + heartbeatTimeout) * 1000;
    this.tickMs = Math.max(5, Math.min(500, this.intervalMs / 4, (this.silenceMs - this.intervalMs) / 4));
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
