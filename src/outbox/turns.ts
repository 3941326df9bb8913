import type { Lifetime } from "../event/lifetime.ts";
import type { Journal } from "../storage/journal.ts";

/**
 * An event of a window that has not started within this time goes back to its sender, where it can be cancelled, and
 * can expire, as any queued event can.
 */
export const TURN_MS = 250;
/** The records of a window's events are synced together, this long after the first of them at most. */
const SYNC_MS = 25;

/** On a receiver: the events of a window, each of which waits for the one before it. The keys name those. */
export class Turns {
  private readonly waiting = new Map<string, Set<(mayStart: boolean) => void>>();
  private sync: { readonly done: PromiseWithResolvers<unknown>; readonly timer: Timer } | undefined;

  constructor(private readonly journal: Pick<Journal, "write">) {}

  /** Resolves with whether that event has run in time. */
  after(key: string, lifetime: Lifetime): Promise<boolean> {
    return new Promise((resolve) => {
      const waiters = this.waiting.getOrInsert(key, new Set());
      const settle = (mayStart: boolean): void => {
        clearTimeout(timer);
        if (waiters.delete(settle) && !waiters.size) this.waiting.delete(key);
        resolve(mayStart);
      };
      const timer = setTimeout(settle, TURN_MS, false);
      waiters.add(settle);
      lifetime.onEnd(() => settle(false));
    });
  }

  isAwaited(key: string): boolean {
    return this.waiting.has(key);
  }

  /** This event is over. Unless it `hasRun`, those behind it must not start. */
  pass(key: string, hasRun: boolean): void {
    for (const settle of this.waiting.get(key) ?? []) settle(hasRun);
  }

  /** Resolves when all that has been written is on the disk. With `now`, no more is about to be. Throws if the disk fails. */
  synced(now: boolean): Promise<unknown> {
    this.sync ??= { done: Promise.withResolvers(), timer: setTimeout(() => this.startSync(), SYNC_MS) };
    const { promise } = this.sync.done;
    if (now) this.startSync();
    return promise;
  }

  private startSync(): void {
    const { sync } = this;
    this.sync = undefined;
    clearTimeout(sync?.timer);
    sync?.done.resolve(this.journal.write(() => {}, true));
  }
}
