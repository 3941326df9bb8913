import { AsyncLocalStorage } from "node:async_hooks";
import { LIMITS } from "../base/limits.ts";

/** `done`: the reply went out whole. `timeout`: none started in time. `cancelled`: the caller or its pipe left. */
export type Ending = "done" | "timeout" | "cancelled";

/**
 * Most calls are over within this time, and never need a timer of their own. The others get their timer within twice
 * this time.
 */
const YOUTH_MS = 40;
let newborn: Lifetime[] = [];
let young: Lifetime[] = [];
/** A timer that all calls share must not carry the context of the handler that happened to set it. */
const withNoContext = AsyncLocalStorage.snapshot();

/**
 * One call's deadline and cancellation. Whoever creates it ends it; every route on the way listens.
 * An AbortController per call would cost more than the rest of the bookkeeping, so `signal` is made on demand.
 */
export class Lifetime {
  ending: Ending | undefined;
  /** Tells the hop before this one that the deadline moved. */
  onExtend: ((timeoutMs: number) => void) | undefined;
  /** Runs once if the call is still going after 40 to 80 ms. Set-up that quick calls can skip goes here. */
  onSlow: (() => void) | undefined;
  readonly startedAt = performance.now();
  private deadline: number;
  private awaitsReply = true;
  private timer: Timer | undefined;
  private listeners: ((ending: Ending) => void)[] | undefined;
  private controller: AbortController | undefined;

  /** `firm`: the caller chose the timeout, so neither a handler's option nor a moving upload lengthens it. */
  constructor(
    public timeoutMs: number,
    readonly firm = false,
  ) {
    this.deadline = this.startedAt + timeoutMs;
    if (timeoutMs < 2 * YOUTH_MS) withNoContext(Lifetime.armNow, this);
    if (newborn.push(this) === 1 && !young.length) withNoContext(setTimeout, Lifetime.age, YOUTH_MS);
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
    else if (this.listeners) this.listeners.push(listener);
    else this.listeners = [listener];
  }

  /** A handler's own timeout replaces the default, and can only shorten one that the caller chose. */
  extend(timeoutMs: number): void {
    if (!this.awaitsReply || (this.firm && timeoutMs >= this.remainingMs)) return;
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
    this.awaitsReply = false;
    if (this.timer) clearTimeout(this.timer);
  }

  end(ending: Ending): void {
    if (this.ending) return;
    this.ending = ending;
    this.replied();
    if (this.listeners) for (const listener of this.listeners) listener(ending);
    // This object stays in the list of young calls for a while, and through these callbacks it would keep the whole
    // call in memory.
    this.listeners = this.onExtend = this.onSlow = undefined;
  }

  private arm(ms: number): void {
    clearTimeout(this.timer);
    this.deadline = performance.now() + ms;
    this.timer = setTimeout(Lifetime.expire, Math.ceil(ms), this);
  }

  private static armNow(lifetime: Lifetime): void {
    lifetime.arm(lifetime.timeoutMs);
  }

  private static age(): void {
    const aged = young;
    young = newborn.filter((lifetime) => !lifetime.ending);
    newborn = [];
    if (young.length) setTimeout(Lifetime.age, YOUTH_MS);
    for (const lifetime of aged) {
      if (!lifetime.ending) lifetime.onSlow?.();
      if (lifetime.awaitsReply) lifetime.arm(lifetime.remainingMs);
    }
  }

  private static expire(lifetime: Lifetime): void {
    const left = lifetime.remainingMs;
    if (left > 1) lifetime.arm(left);
    else lifetime.end("timeout");
  }
}
