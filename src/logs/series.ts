import { LIMITS } from "../base/limits.ts";
import { pause } from "../base/slices.ts";
import type { Segments, StoredLine } from "./segments.ts";

/** Lines are written this long after the first of them, or at once when this much is waiting. */
const BATCH_MS = 500;
const BATCH_BYTES = 64 * 1024;
/** The pause after a write that has failed. */
const RETRY_MS = 5000;
/** A line takes about this much beside its message. */
const OVERHEAD_BYTES = 64;

function bytesOf(line: StoredLine): number {
  return line[5].length + OVERHEAD_BYTES;
}

/** The node's own lines, or its handlers'. The latest are in memory, which is all that is left while the disk takes none. */
export class LogSeries {
  /** That of the last line. */
  count = 0;
  private recent: StoredLine[] = [];
  private recentBytes = 0;
  /** How many of the recent lines, from the end, are not on the disk. */
  private unwritten = 0;
  private unwrittenBytes = 0;
  private timer: Timer | undefined;
  private isWriting = false;
  private isRefused = false;

  constructor(private readonly files: Segments) {}

  add(line: StoredLine): void {
    this.recent.push(line);
    this.unwritten++;
    this.recentBytes += bytesOf(line);
    this.unwrittenBytes += bytesOf(line);
    this.forgetOldest();
    if (this.isWriting) return;
    if (this.unwrittenBytes > BATCH_BYTES) void this.write();
    else this.timer ??= setTimeout(() => void this.write(), BATCH_MS).unref();
  }

  /** For a process that is ending. A line that is being written just now may then be there twice, and is read once. */
  writeNow(): void {
    try {
      for (let batch = this.nextBatch(); batch; batch = this.nextBatch()) {
        this.files.appendNow(batch.first, batch.text);
        this.wrote(batch.last);
      }
    } catch {
      // The lines have gone to stderr too.
    }
  }

  /** Yields the lines after this `seq`, oldest first, a file at a time. */
  async *after(seq: number): AsyncGenerator<StoredLine[]> {
    let last = seq;
    const fresh = (lines: readonly StoredLine[]): StoredLine[] =>
      lines.filter(([each]) => {
        const isNext = each > last;
        if (isNext) last = each;
        return isNext;
      });
    const isInMemory = (): boolean => (this.recent[0]?.[0] ?? Number.POSITIVE_INFINITY) <= last;
    const { all } = this.files;
    for (const segment of all.slice(
      Math.max(
        0,
        all.findLastIndex(({ first }) => first <= seq),
      ),
    )) {
      if (isInMemory()) break;
      yield fresh(await this.files.read(segment));
      await pause();
    }
    yield fresh(this.recent.slice(this.recent.findLastIndex(([each]) => each <= last) + 1));
  }

  /** Yields the lines before this `seq`, newest first, a file at a time. */
  async *before(seq: number): AsyncGenerator<StoredLine[]> {
    let last = seq;
    const fresh = (lines: readonly StoredLine[]): StoredLine[] =>
      lines.toReversed().filter(([each]) => {
        const isNext = each < last;
        if (isNext) last = each;
        return isNext;
      });
    const segments = this.files.all.toReversed();
    yield fresh(this.recent);
    for (const segment of segments) {
      if (segment.first >= last) continue;
      yield fresh(await this.files.read(segment));
      await pause();
    }
  }

  private forgetOldest(): void {
    // A burst may come faster than a sound disk takes it.
    const waiting = this.isRefused ? 0 : Math.min(2 * this.unwrittenBytes, LIMITS.unwrittenLogBytes / 2);
    if (this.recentBytes <= LIMITS.recentLogBytes / 2 + waiting) return;
    const written = this.recent.length - this.unwritten;
    const quarter = Math.ceil(this.recent.length / 4);
    const gone = this.recent.splice(0, written ? Math.min(written, quarter) : quarter);
    this.recentBytes -= gone.reduce((sum, line) => sum + bytesOf(line), 0);
    this.unwritten = Math.min(this.unwritten, this.recent.length);
    this.unwrittenBytes = Math.min(this.unwrittenBytes, this.recentBytes);
  }

  private nextBatch(): { first: number; last: number; text: string } | undefined {
    const lines = this.recent.slice(this.recent.length - this.unwritten);
    let text = "";
    let last = 0;
    for (const line of lines) {
      if (text.length > this.files.fileBytes / 2) break;
      text += `${JSON.stringify(line)}\n`;
      [last] = line;
    }
    return lines[0] && { first: lines[0][0], last, text };
  }

  private wrote(last: number): void {
    const left = this.recent.slice(this.recent.findLastIndex(([seq]) => seq <= last) + 1);
    this.unwritten = Math.min(this.unwritten, left.length);
    this.unwrittenBytes = left.reduce((sum, line) => sum + bytesOf(line), 0);
  }

  private async write(): Promise<void> {
    clearTimeout(this.timer);
    this.isWriting = true;
    let restMs = BATCH_MS;
    try {
      const due = this.recent.at(-1)?.[0] ?? 0;
      for (let batch = this.nextBatch(); batch && batch.first <= due; batch = this.nextBatch()) {
        await this.files.append(batch.first, batch.text);
        this.wrote(batch.last);
      }
      this.isWriting = false;
      this.isRefused = false;
    } catch {
      // Until the next try, no amount of lines makes it write.
      restMs = RETRY_MS;
      this.isRefused = true;
    }
    this.timer = this.unwritten ? setTimeout(() => void this.write(), restMs).unref() : undefined;
  }
}
