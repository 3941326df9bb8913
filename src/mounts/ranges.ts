import type { BigIntStats } from "node:fs";

export interface Range {
  readonly start: number;
  /** Exclusive. */
  readonly end: number;
}

/**
 * Parses a `Range` header (RFC 9110 section 14.2). `undefined` means the whole file, which a server may send for any
 * header that it will not honour.
 */
export function parseRange(header: string | undefined, size: number): Range | "unsatisfiable" | undefined {
  const [, first, last] = /^bytes=\s*(\d*)-(\d*)\s*$/i.exec(header ?? "") ?? [];
  if (first) {
    if (last && Number(last) < Number(first)) return undefined;
    return Number(first) >= size
      ? "unsatisfiable"
      : { start: Number(first), end: Math.min(last ? Number(last) + 1 : size, size) };
  }
  if (!last) return undefined;
  if (Number(last) === 0) return "unsatisfiable";
  return size === 0 ? undefined : { start: Math.max(0, size - Number(last)), end: size };
}

export interface Validators {
  readonly etag: string;
  /** The time of the last change in milliseconds, rounded down to a whole second. */
  readonly modified: number;
}

export function validatorsOf(stats: BigIntStats): Validators {
  const etag = `"${[stats.ino, stats.size, stats.mtimeNs].map((part) => part.toString(36)).join("-")}"`;
  // RFC 9110 section 8.8.2.1: a time in the future would make every later change look older.
  return { etag, modified: Math.floor(Math.min(Number(stats.mtimeMs), Date.now()) / 1000) * 1000 };
}

/** RFC 9110 section 5.6.7. `Date.parse` alone would take almost anything, and the third form as local time. */
const HTTP_DATE =
  /^(?:\w+, \d\d[ -]\w{3}[ -]\d\d(?:\d\d)? \d\d:\d\d:\d\d GMT|(\w{3} \w{3} [ \d]\d \d\d:\d\d:\d\d \d{4}))$/;

/** Parses an HTTP date. Anything else gives NaN, which fails every comparison. */
function dateIn(header = ""): number {
  const match = HTTP_DATE.exec(header.trim());
  return match ? Date.parse(match[1] ? `${match[1]} GMT` : match[0]) : Number.NaN;
}

function lists(header: string, etag: string, weak: boolean): boolean {
  return header.split(",").some((tag) => ["*", etag, weak ? `W/${etag}` : etag].includes(tag.trim()));
}

/** RFC 9110 section 13.2.2, for GET and HEAD: the status that the conditions call for, if any. */
export function checkConditions(
  header: (name: string) => string | undefined,
  { etag, modified }: Validators,
): 304 | 412 | undefined {
  const match = header("if-match");
  if (match === undefined ? modified > dateIn(header("if-unmodified-since")) : !lists(match, etag, false)) return 412;
  const noneMatch = header("if-none-match");
  const fresh =
    noneMatch === undefined ? modified <= dateIn(header("if-modified-since")) : lists(noneMatch, etag, true);
  return fresh ? 304 : undefined;
}

/** Says whether a request's conditions allow a PUT or a DELETE, for which the file may not exist. */
export function mayChange(header: (name: string) => string | undefined, file: Validators | undefined): boolean {
  if (!file) return header("if-match") === undefined;
  return !checkConditions((name) => (name === "if-modified-since" ? undefined : header(name)), file);
}

/**
 * Checks `If-Range` (RFC 9110 section 13.1.5). A range of a file that has changed since the caller's copy was made
 * would corrupt that copy.
 */
export function rangeStillApplies(ifRange: string | undefined, { etag, modified }: Validators): boolean {
  return ifRange === undefined || ifRange === etag || dateIn(ifRange) === modified;
}
