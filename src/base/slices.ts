import { nextTurn } from "./wait.ts";

// A node is one thread. Work that grows with the fleet is done in slices, with the calls that have come served between them.

const SLICE_MS = 3;
let sliceStart = Number.NEGATIVE_INFINITY;
let waiting: (() => void)[] = [];
let pumping = false;

function hasTime(): boolean {
  return performance.now() - sliceStart < SLICE_MS;
}

/**
 * Lets the waiters go one by one, since ten thousand short tasks in a row hold the thread just as one long task does.
 */
async function pump(): Promise<void> {
  pumping = true;
  while (waiting.length) {
    await nextTurn();
    sliceStart = performance.now();
    const due = waiting;
    const most = 500;
    let next = 0;
    // The `await` lets each waiter do its synchronous work before the time is checked again.
    while (next < Math.min(due.length, most) && (!next || hasTime())) await due[next++]?.();
    waiting = due.slice(next);
  }
  pumping = false;
}

/** A long loop, or each of many tasks, awaits this at every step. It waits only if the slice has been used up. */
export function pause(): Promise<void> | undefined {
  if (hasTime() && !waiting.length) return undefined;
  return new Promise((resolve) => {
    waiting.push(resolve);
    if (!pumping) void pump();
  });
}

export async function* inSlices<Item>(items: Iterable<Item>, size = 200): AsyncGenerator<Item[]> {
  let slice: Item[] = [];
  for (const item of items) {
    if (slice.push(item) < size) continue;
    yield slice;
    slice = [];
    await pause();
  }
  if (slice.length) yield slice;
}

export async function mapInSlices<Item, Result>(
  items: Iterable<Item>,
  work: (item: Item) => Result,
  size?: number,
): Promise<Result[]> {
  const results: Result[] = [];
  for await (const slice of inSlices(items, size)) for (const item of slice) results.push(work(item));
  return results;
}

/** Work that is written as a generator, which yields wherever it may be paused. */
export type Steps<Result> = Generator<undefined, Result>;

export async function runSteps<Result>(steps: Steps<Result>): Promise<Result> {
  for (;;) {
    const { done, value } = steps.next();
    if (done) return value;
    await pause();
  }
}
