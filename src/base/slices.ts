import { nextTurn } from "./wait.ts";

// A node is one thread. Work that grows with the fleet is done in slices, with the calls that have come served between them.

const SLICE_MS = 4;
let sliceStart = 0;
let pausing: Promise<void> | undefined;

/** For a long loop to await at each step. It waits only when the thread has been held for a while. */
export function pause(): Promise<void> | undefined {
  if (performance.now() - sliceStart < SLICE_MS) return undefined;
  pausing ??= nextTurn().then(() => {
    pausing = undefined;
    sliceStart = performance.now();
  });
  return pausing;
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
): Promise<Result[]> {
  const results: Result[] = [];
  for await (const slice of inSlices(items)) for (const item of slice) results.push(work(item));
  return results;
}
