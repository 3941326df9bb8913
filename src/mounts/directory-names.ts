import { readdir, stat } from "node:fs/promises";
import { LRUCache } from "lru-cache";
import { Gate } from "../base/gate.ts";
import { LIMITS } from "../base/limits.ts";
import { AS_BYTES, bytesOf } from "./file-paths.ts";

// The runtime can only read a directory whole. So one directory is read at a time, and all listings of it share the
// result. A listing itself holds only its position and the few names that it is about to send.

interface Scan {
  readonly names: readonly string[];
  readonly startedAt: number;
  /**
   * The directory's identity and change time. It is set only if, at the scan, the directory had been unchanged for long
   * enough that any further change would alter that time.
   */
  readonly mark: string | undefined;
}

const KEPT_MS = 3000;
/**
 * How long a directory must be unchanged before its change time is trusted. FAT keeps times in steps of two seconds.
 */
const SETTLED_MS = 2500;
const MOST_SCANS = 64;

/** Recent scans, by the directory's path. A directory with more names than the limit is held alone. */
const scans = new LRUCache<string, Scan>({
  max: MOST_SCANS,
  maxSize: LIMITS.listedNames,
  sizeCalculation: ({ names }) => Math.min(names.length + 1, LIMITS.listedNames),
  ttl: KEPT_MS,
  ttlAutopurge: true,
  updateAgeOnGet: true,
});
const scanning = new Gate(1, Number.POSITIVE_INFINITY);

/**
 * Returns a directory's names, sorted, as they stood at `since` or later. The queue for scanning needs no limit of its
 * own, since each caller already has a place among the running calls.
 */
async function namesIn(dir: string, since: number): Promise<readonly string[]> {
  const current = (mark?: string): readonly string[] | undefined => {
    const scan = scans.get(dir);
    return scan && (scan.startedAt >= since || (mark && scan.mark === mark)) ? scan.names : undefined;
  };
  const recent = current();
  if (recent) return recent;
  const { dev, ino, ctimeNs, ctimeMs } = await stat(bytesOf(dir), { bigint: true });
  const mark = `${dev} ${ino} ${ctimeNs}`;
  const unchanged = current(mark);
  if (unchanged) return unchanged;
  await scanning.enter();
  try {
    const shared = current(mark);
    if (shared) return shared;
    const startedAt = performance.now();
    const settled = Date.now() - Number(ctimeMs) > SETTLED_MS;
    const names = (await readdir(bytesOf(dir), AS_BYTES)).filter((name) => !name.startsWith(".")).sort();
    scans.set(dir, { names, startedAt, mark: settled ? mark : undefined });
    return names;
  } finally {
    scanning.leave();
  }
}

/** Up to `count` visible names that sort after `after`, as the directory stood at `since` or later. */
export async function namesAfter(dir: string, after: string, count: number, since: number): Promise<string[]> {
  const names = await namesIn(dir, since);
  let low = 0;
  for (let high = names.length; low < high; ) {
    const middle = (low + high) >>> 1;
    if ((names[middle] as string) <= after) low = middle + 1;
    else high = middle;
  }
  return names.slice(low, low + count);
}
