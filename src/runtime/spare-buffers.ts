// The runtime hands the pages of a large dead buffer back to the kernel, and faulting new ones in costs several
// times what filling them does. So buffers whose end is known are used again.

const MOST_SPARE = 64;
const KEPT_MS = 1000;

const lent = new WeakSet<ArrayBufferLike>();
const spare: ArrayBufferLike[] = [];
let expiring = false;

function expire(): void {
  spare.length = 0;
  expiring = false;
}

/** It holds what its last user left in it. */
export function borrow(size: number): Buffer {
  const last = spare.pop();
  const buffer = last && last.byteLength >= size ? last : Buffer.allocUnsafeSlow(size).buffer;
  lent.add(buffer);
  return Buffer.from(buffer, 0, size);
}

/** Call it with bytes that nothing will read again. Those that were not borrowed are left alone. */
export function giveBack({ buffer }: Uint8Array): void {
  if (!lent.delete(buffer) || spare.length === MOST_SPARE) return;
  spare.push(buffer);
  if (!expiring) setTimeout(expire, KEPT_MS).unref();
  expiring = true;
}
