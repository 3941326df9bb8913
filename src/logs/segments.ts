import { appendFileSync, mkdirSync, rmSync } from "node:fs";
import { appendFile, mkdir, readdir, readFile, rm, stat } from "node:fs/promises";
import { join } from "node:path";
import { ignore } from "../base/errors.ts";
import { freeBytes } from "../storage/disk.ts";
import { PRIVATE } from "../storage/files.ts";
import type { Level } from "../telemetry/log.ts";

/** A file's name has the version of its format. */
const ENDING = ".v1.ndjson";
/** With less than this free, the log leaves the disk to the node's other files. */
const SPARE_BYTES = 16 * 2 ** 20;
/** A file is parsed in one step, so it is no larger than this. A small quota is split into at least so many. */
const LARGEST_FILE_BYTES = 256 * 1024;
const LEAST_FILES = 8;

/**
 * One line of a file. `seq` rises over all of a node's lines, and through restarts. `count` has no holes within one series,
 * so that a reader can tell how many lines it has missed.
 */
export type StoredLine = readonly [
  seq: number,
  count: number,
  at: number,
  level: Level,
  deployment: string | null,
  message: string,
];

export interface Segment {
  /** The `seq` of its first line. */
  readonly first: number;
  bytes: number;
}

function linesIn(text: string): StoredLine[] {
  return text.split("\n").flatMap((line) => {
    try {
      const parsed = line && JSON.parse(line);
      return Number.isSafeInteger(parsed[0]) && typeof parsed[5] === "string" ? [parsed] : [];
    } catch {
      // A crash or a full disk has cut it short.
      return [];
    }
  });
}

/** The files of one series of lines, within a quota. Nothing is synced, since that would wear out a host's flash. */
export class Segments {
  /** Oldest first. */
  all: Segment[] = [];
  /** The last write may have ended in the middle of a line. */
  private isTorn = true;

  constructor(
    private readonly dir: string,
    private readonly series: string,
    private readonly quota: number,
  ) {}

  get fileBytes(): number {
    return Math.min(LARGEST_FILE_BYTES, this.quota / LEAST_FILES);
  }

  /** Finds the files of earlier runs. Resolves with their last line. */
  async open(): Promise<StoredLine | undefined> {
    for (const name of await readdir(this.dir).catch(() => [])) {
      const first = Number(name.slice(this.series.length + 1, -ENDING.length));
      if (join(this.dir, name) !== this.pathOf(first)) continue;
      this.all.push({ first, bytes: (await stat(this.pathOf(first)).catch(ignore))?.size ?? 0 });
    }
    this.all.sort((a, b) => a.first - b.first);
    let last: StoredLine | undefined;
    for (const segment of this.all.toReversed()) last ??= (await this.read(segment)).at(-1);
    for (const path of this.overQuota(0)) await rm(path, { force: true }).catch(ignore);
    return last;
  }

  async read({ first }: Segment): Promise<StoredLine[]> {
    return linesIn(await readFile(this.pathOf(first), "utf8").catch(() => ""));
  }

  /** `text` has whole lines, the first of which has this `seq`. Throws if the disk does not take them. */
  async append(first: number, text: string): Promise<void> {
    await mkdir(this.dir, { recursive: true, mode: 0o700 });
    const { path, bytes, stale } = this.prepare(first, text);
    for (const each of stale) await rm(each, { force: true });
    await appendFile(path, bytes, { mode: PRIVATE });
    this.isTorn = false;
  }

  /** For a process that is ending. Throws. */
  appendNow(first: number, text: string): void {
    mkdirSync(this.dir, { recursive: true, mode: 0o700 });
    const { path, bytes, stale } = this.prepare(first, text);
    for (const each of stale) rmSync(each, { force: true });
    appendFileSync(path, bytes, { mode: PRIVATE });
  }

  private prepare(first: number, text: string): { path: string; bytes: Buffer; stale: string[] } {
    if (freeBytes(this.dir) < SPARE_BYTES) throw new Error("the disk is nearly full");
    const bytes = Buffer.from(this.isTorn ? `\n${text}` : text);
    const stale = this.overQuota(bytes.length);
    let segment = this.all.at(-1);
    if (!segment || (segment.bytes + bytes.length > this.fileBytes && segment.first !== first)) {
      segment = { first, bytes: 0 };
      this.all.push(segment);
    }
    segment.bytes += bytes.length;
    this.isTorn = true;
    return { path: this.pathOf(segment.first), bytes, stale };
  }

  /** Gives up the oldest files until this many more bytes fit, and returns their paths. */
  private overQuota(more: number): string[] {
    let total = this.all.reduce((sum, { bytes }) => sum + bytes, more);
    const stale: string[] = [];
    for (let [oldest] = this.all; oldest && total > this.quota; [oldest] = this.all) {
      total -= oldest.bytes;
      stale.push(this.pathOf(oldest.first));
      this.all = this.all.slice(1);
    }
    return stale;
  }

  private pathOf(first: number): string {
    return join(this.dir, `${this.series}.${first}${ENDING}`);
  }
}
