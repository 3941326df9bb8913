import { fullGC, heapSize } from "bun:jsc";

// A stream leaves dead buffers behind. Those that outlive one minor collection wait for a full one, and the runtime
// would let tens of megabytes of them pile up first. A full collection holds up every call for some milliseconds,
// so it runs only once they have begun to.

const MiB = 1024 * 1024;
const LOOK_EVERY_BYTES = 16 * MiB;
/** A heap that is larger than this is slow to collect, and may grow by its own size. */
const MOST_GROWTH_BYTES = 8 * MiB;

let streamed = 0;
let liveBytes = 0;

function collectIfGrown(): void {
  const size = heapSize();
  liveBytes = size - liveBytes > Math.max(MOST_GROWTH_BYTES, liveBytes) ? fullGC() : Math.min(liveBytes, size);
}

export function noteStreamed(bytes: number): void {
  streamed += bytes;
  if (streamed < LOOK_EVERY_BYTES) return;
  streamed = 0;
  setImmediate(collectIfGrown);
}
