import { fullGC } from "bun:jsc";

// A stream leaves dead buffers behind. Those that outlive one minor collection wait for a full one, and the runtime
// would let tens of megabytes of them pile up first.

const MiB = 1024 * 1024;
/** A collection holds up other calls for a few milliseconds, so beside them it is rarer. */
const COLLECT_EVERY_BYTES = { alone: 64 * MiB, shared: 512 * MiB };
/** A heap this large is slow to collect, and has room for the garbage anyway. */
const LARGE_HEAP = { bytes: 48 * MiB, pauseMs: 60_000 };
const FEW_CALLS = 8;

let uncollected = 0;
let calls = 0;
let notBefore = 0;

function collect(): void {
  if (fullGC() > LARGE_HEAP.bytes) notBefore = performance.now() + LARGE_HEAP.pauseMs;
}

export function noteCall(): void {
  calls++;
}

export function noteStreamed(bytes: number): void {
  uncollected += bytes;
  if (uncollected < COLLECT_EVERY_BYTES[calls > FEW_CALLS ? "shared" : "alone"]) return;
  uncollected = calls = 0;
  if (performance.now() >= notBefore) setImmediate(collect);
}
