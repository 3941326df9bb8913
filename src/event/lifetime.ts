import { LIMITS } from "./limits.ts";

/** `done`: the reply went out whole. `timeout`: none started in time. `cancelled`: the caller or its pipe left. */
export type Ending = "done" | "timeout" | "cancelled";

/**
 * One call's deadline and cancellation. Whoever creates it ends it; every route on the way listens.
 * An AbortController per call would cost more than the rest of the bookkeeping, so `signal` is made on demand.
 */
export class Lifetime {
  ending: Ending | undefined;
  /** Tells the hop before this one that the deadline moved. */
  onExtend: ((timeoutMs: number) => void) | undefined;
  private deadline = 0;
  private timer: Timer | undefined;
  private readonly listeners: ((ending: Ending) => void)[] = [];
  private controller: AbortController | undefined;

  /** `firm`: the caller chose the timeout, so neither a handler's option nor a moving upload lengthens it. */
  constructor(
    public timeoutMs: number,
    readonly firm = false,
  ) {
    this.arm(timeoutMs);
  }

  get remainingMs(): number {
    return Math.max(0, this.deadline - performance.now());
  }

  get signal(): AbortSignal {
    if (this.controller) return this.controller.signal;
    const controller = new AbortController();
    this.controller = controller;
    this.onEnd((ending) => {
      if (ending === "timeout") controller.abort(new DOMException("The call timed out.", "TimeoutError"));
      if (ending === "cancelled") controller.abort(new DOMException("The caller left.", "AbortError"));
    });
    return controller.signal;
  }

  onEnd(listener: (ending: Ending) => void): void {
    if (this.ending) listener(this.ending);
    else this.listeners.push(listener);
  }

  /** A handler's own timeout replaces the default, and can only shorten one that the caller chose. */
  extend(timeoutMs: number): void {
    if (!this.timer || (this.firm && timeoutMs >= this.remainingMs)) return;
    this.timeoutMs = Math.min(timeoutMs, LIMITS.timeoutSeconds * 1000);
    this.arm(this.timeoutMs);
    if (!this.firm) this.onExtend?.(this.timeoutMs);
  }

  /** The request body moved. An upload of any size may take longer than the timeout, as long as it keeps moving. */
  touch(): void {
    if (!this.firm) this.deadline = performance.now() + this.timeoutMs;
  }

  /** The reply has started; its body may take as long as it likes. */
  replied(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
  }

  end(ending: Ending): void {
    if (this.ending) return;
    this.ending = ending;
    this.replied();
    for (const listener of this.listeners) listener(ending);
    this.listeners.length = 0;
  }

  private arm(ms: number): void {
    clearTimeout(this.timer);
    this.deadline = performance.now() + ms;
    this.timer = setTimeout(Lifetime.expire, Math.ceil(ms), this);
  }

  private static expire(lifetime: Lifetime): void {
    const left = lifetime.remainingMs;
    if (left > 1) lifetime.arm(left);
    else lifetime.end("timeout");
  }
}
