/** Rejects with `message` if `work` has not settled in time. The work itself goes on. */
export async function within<Result>(ms: number, work: Promise<Result>, message: string): Promise<Result> {
  const late = Promise.withResolvers<never>();
  const timer = setTimeout(() => late.reject(new Error(message)), ms);
  try {
    return await Promise.race([work, late.promise]);
  } finally {
    clearTimeout(timer);
  }
}

/**
 * Polls until `condition` holds, and returns false if the deadline comes first. It is meant for shutdown, where a hook
 * in every table would slow the calls themselves.
 */
export async function until(condition: () => boolean, deadline: number): Promise<boolean> {
  while (!condition()) {
    if (performance.now() >= deadline) return false;
    await Bun.sleep(10);
  }
  return true;
}

/** Resolves after the callbacks that this turn of the loop has scheduled, such as the writes of the pipes. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve));
}

/** Lets one waiter sleep until something has changed. A wake with nobody waiting is lost, so check before each wait. */
export class Wakeup {
  private resolve: (() => void) | undefined;

  /** With `ms`, it waits no longer than that. The timer keeps the process alive only if `holdsProcess`. */
  wait(ms?: number, holdsProcess = false): Promise<void> {
    const { promise, resolve } = Promise.withResolvers<void>();
    this.resolve = resolve;
    if (ms === undefined) return promise;
    const timer = setTimeout(resolve, Math.max(0, ms));
    if (!holdsProcess) timer.unref();
    return promise.finally(() => clearTimeout(timer));
  }

  wake(): void {
    this.resolve?.();
  }
}

/** Rejects with the signal's reason if that fires first. The work itself goes on. */
export function unlessAborted<Result>(work: Promise<Result>, signal: AbortSignal): Promise<Result> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    if (signal.aborted) abort();
    signal.addEventListener("abort", abort);
    work.then(resolve, reject).finally(() => signal.removeEventListener("abort", abort));
  });
}

/** Runs `work` on each item, a few at a time. After a failure it starts no more, and rejects once the rest have ended. */
export async function inParallel<Item>(
  items: Iterable<Item>,
  width: number,
  work: (item: Item) => Promise<unknown>,
): Promise<void> {
  const queue = items[Symbol.iterator]();
  const errors: unknown[] = [];
  const worker = async (): Promise<void> => {
    for (let next = queue.next(); !next.done && !errors.length; next = queue.next())
      await work(next.value).catch((error) => errors.push(error));
  };
  await Promise.all(Array.from({ length: width }, worker));
  if (errors.length) throw errors[0];
}

/** A timer takes no longer delay than this, and would fire at once if it were given one. */
export function timerMsFor(ms: number): number {
  return Math.min(ms, 2 ** 31 - 1);
}
