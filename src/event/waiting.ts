import { LIMITS } from "../base/limits.ts";
import { Refused } from "./failure.ts";
import type { Lifetime } from "./lifetime.ts";

/** Calls that wait for a pipe. Each is listed under the keys of all the pipes that could take it. */
export class Waiting {
  size = 0;
  private readonly byKey = new Map<string, Set<() => void>>();

  /** Resolves when one of the keys is woken, the time is up or the call is over. Throws `Refused` when full. */
  for(keys: readonly string[], ms: number, lifetime: Lifetime): Promise<void> {
    if (this.size >= LIMITS.waitingCalls)
      throw new Refused("Busy", `${LIMITS.waitingCalls} calls are already waiting for a pipe.`);
    return new Promise((resolve) => {
      let waiting = true;
      const wake = (): void => {
        if (!waiting) return;
        waiting = false;
        this.size--;
        clearTimeout(timer);
        for (const key of keys)
          if (this.byKey.get(key)?.delete(wake) && !this.byKey.get(key)?.size) this.byKey.delete(key);
        resolve();
      };
      const timer = setTimeout(wake, ms);
      this.size++;
      for (const key of keys) this.byKey.set(key, (this.byKey.get(key) ?? new Set<() => void>()).add(wake));
      lifetime.onEnd(wake);
    });
  }

  wake(key: string): void {
    for (const wake of this.byKey.get(key) ?? []) wake();
  }

  wakeAll(): void {
    for (const key of this.byKey.keys()) this.wake(key);
  }
}
