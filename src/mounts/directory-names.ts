import { readdir, stat } from "node:fs/promises";
import { Gate } from "../base/gate.ts";
import { LIMITS } from "../base/limits.ts";
import { AS_BYTES, bytesOf } from "./file-paths.ts";

// The runtime reads a directory only whole. So one is read at a time, and all listings of it share the result. A
// listing itself holds only its place and the few names that it is about to send.

interface Scan {
  readonly names: readonly string[];
  readonly startedAt: number;
  /** Of the directory, if it had then been unchanged for long enough that any further change would alter it. */
  readonly mark: string | undefined;
  readonly expiry: Timer;
}

const KEPT_MS = 3000;
/** FAT keeps times in steps of two seconds. */
const SETTLED_MS = 2500;
const MOST_SCANS = 64;

/** By path, oldest first. */
const scans = new Map<string, Scan>();
const scanning = new Gate(1, Number.POSITIVE_INFINITY);

function forget(dir: string): void {
  clearTimeout(scans.get(dir)?.expiry);
  scans.delete(dir);
}

function remember(dir: string, scan: Omit<Scan, "expiry">): void {
  forget(dir);
  let held = [...scans.values()].reduce((sum, { names }) => sum + names.length, scan.names.length);
  for (const [other, { names }] of scans) {
    if (held <= LIMITS.listedNames && scans.size < MOST_SCANS) break;
    held -= names.length;
    forget(other);
  }
  scans.set(dir, { ...scan, expiry: setTimeout(forget, KEPT_MS, dir).unref() });
}

/** Sorted, and no older than `since`. Each caller has a place among the running calls, which bounds the queue. */
async function namesIn(dir: string, since: number): Promise<readonly string[]> {
  const current = (mark?: string): readonly string[] | undefined => {
    const scan = scans.get(dir);
    if (!scan || (scan.startedAt < since && (!mark || scan.mark !== mark))) return undefined;
    scan.expiry.refresh();
    return scan.names;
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
    remember(dir, { names, startedAt, mark: settled ? mark : undefined });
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
