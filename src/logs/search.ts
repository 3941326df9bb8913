import { LEVELS } from "../telemetry/log.ts";
import { type LogCursor, type LogFilter, PAGE_BYTES, type PageLine } from "./messages.ts";
import type { StoredLine } from "./segments.ts";
import type { LogSeries } from "./series.ts";

// Finds one page of lines in a node's series, which are merged by their `seq`.

const OVERHEAD_BYTES = 48;

/** A line of one series, with how many lines are missing between it and the one that was looked at before it. */
interface FoundLine {
  readonly line: StoredLine;
  readonly missing: number;
  readonly fits: boolean;
}

interface SeriesScan {
  readonly findings: FoundLine[];
  /** The `count` of the last line that was looked at. */
  readonly count: number | undefined;
  /** The `seq` at which it stopped, if it did so before the end. */
  readonly stoppedAt?: number;
}

function testOf({ deployment, level = "debug", grep }: LogFilter): (line: StoredLine) => boolean {
  const levels = LEVELS.slice(0, LEVELS.indexOf(level) + 1);
  const text = grep?.toLowerCase();
  return ([, , , own, owner, message]) =>
    levels.includes(own) && (!deployment || owner === deployment) && (!text || message.toLowerCase().includes(text));
}

function bytesOf({ line, fits }: FoundLine): number {
  return OVERHEAD_BYTES + (fits ? line[5].length : 0);
}

function linesOf({ line, missing, fits }: FoundLine, isBack: boolean): PageLine[] {
  const [, , at, level, deployment, message] = line;
  const own: PageLine[] = fits ? [[at, level, deployment, message]] : [];
  const gap: PageLine[] = missing
    ? [[at, "warn", null, `${missing} lines were dropped here, since the log or its disk could not take them`]]
    : [];
  return isBack ? [...own, ...gap] : [...gap, ...own];
}

/** Looks at the lines of one series until it has a page of them. `count` is that of the line before the first. */
async function scan(
  batches: AsyncIterable<StoredLine[]>,
  filter: LogFilter,
  { step, count: given, most, until }: { step: 1 | -1; count?: number | undefined; most: number; until: number },
): Promise<SeriesScan> {
  const test = testOf(filter);
  const since = Date.now() - (filter.withinMs ?? Number.POSITIVE_INFINITY);
  const latest = Date.now() - (filter.olderMs ?? Number.NEGATIVE_INFINITY);
  const findings: FoundLine[] = [];
  let count = given;
  let bytes = 0;
  for await (const lines of batches)
    for (const line of lines) {
      if (line[0] > until) return { findings, count };
      const missing = count === undefined ? 0 : Math.max(0, (line[1] - count) * step - 1);
      [, count] = line;
      const finding = { line, missing, fits: test(line) };
      if (line[2] < since || line[2] > latest || !(missing || finding.fits)) continue;
      bytes += bytesOf(finding);
      const isFull = findings.push(finding) >= most || bytes > PAGE_BYTES[step > 0 ? "forward" : "back"];
      if (isFull) return { findings, count, stoppedAt: line[0] };
    }
  return { findings, count };
}

/** The last lines before this `seq`, oldest first. */
export async function pageBefore(
  all: readonly LogSeries[],
  filter: LogFilter,
  before: number,
  most: number,
): Promise<{ lines: PageLine[]; earlier: number | undefined }> {
  const scans: SeriesScan[] = [];
  for (const series of all) scans.push(await scan(series.before(before), filter, { step: -1, most, until: before }));
  // What lies beyond the place where one series has stopped belongs to the next page.
  const edge = Math.max(0, ...scans.map(({ stoppedAt = 0 }) => stoppedAt));
  const findings = scans.flatMap((each) => each.findings).filter(({ line }) => line[0] >= edge);
  const lines = findings.sort((a, b) => a.line[0] - b.line[0]).flatMap((finding) => linesOf(finding, true));
  return { lines, earlier: edge || undefined };
}

/** The lines after a cursor, up to the `seq` in `head`. */
export async function pageAfter(
  all: readonly LogSeries[],
  filter: LogFilter,
  [seq, ...counts]: LogCursor,
  head: number,
): Promise<{ lines: PageLine[]; cursor: LogCursor }> {
  const scanTo = (until: number): Promise<SeriesScan[]> =>
    Array.fromAsync(all.entries(), ([at, series]) =>
      scan(series.after(seq), filter, { step: 1, count: counts[at], most: Number.POSITIVE_INFINITY, until }),
    );
  const first = await scanTo(head);
  const edge = Math.min(head, ...first.map(({ stoppedAt = head }) => stoppedAt));
  // The other series may have gone past the place where one has stopped, and its count must be that of this place.
  const scans = edge < head ? await scanTo(edge) : first;
  const findings = scans.flatMap((each) => each.findings).sort((a, b) => a.line[0] - b.line[0]);
  return {
    lines: findings.flatMap((finding) => linesOf(finding, false)),
    cursor: [edge, ...scans.map(({ count = 0 }) => count)],
  };
}
