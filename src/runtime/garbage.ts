import { edenGC, fullGC } from "bun:jsc";

// Streams and large bodies leave dead buffers behind. Those that outlive one minor collection wait for a full one, and the runtime
// would let tens of megabytes of them pile up first.

const MiB = 1024 * 1024;
/** A full collection holds up other calls for some milliseconds, so beside them memory gives way to latency. */
const LOOK_EVERY_BYTES = { alone: 16 * MiB, shared: 512 * MiB };
/** Up to this many calls may end during one stretch of `LOOK_EVERY_BYTES.alone`, and a stream still counts as alone. */
const FEW_CALLS = 8;
/** A larger heap is slower to collect, so between these it may grow by its own size. */
const GROWTH_BYTES = { least: 8 * MiB, most: 32 * MiB };

let streamed = 0;
let freed = 0;
let sinceLook = 0;
let calls = 0;
let liveBytes = 0;

/** A minor collection takes a tenth of the time of a full one, and frees nearly all. Only what it leaves counts as growth. */
function collectIfGrown(): void {
  const size = edenGC();
  const allowed = Math.min(Math.max(GROWTH_BYTES.least, liveBytes), GROWTH_BYTES.most);
  liveBytes = size - liveBytes > allowed ? fullGC() : Math.min(liveBytes, size);
}

export function noteCall(): void {
  calls++;
}

/** Room that a whole body gives back is memory only once it is collected, however many calls run beside it. */
export function noteFreed(bytes: number): void {
  freed += bytes;
  if (freed < LOOK_EVERY_BYTES.alone) return;
  freed = 0;
  setImmediate(collectIfGrown);
}

export function noteStreamed(bytes: number): void {
  streamed += bytes;
  if (streamed < LOOK_EVERY_BYTES.alone) return;
  const shared = calls > FEW_CALLS;
  sinceLook += streamed;
  streamed = calls = 0;
  if (shared && sinceLook < LOOK_EVERY_BYTES.shared) return;
  sinceLook = 0;
  setImmediate(collectIfGrown);
}
