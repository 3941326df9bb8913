import { LIMITS } from "../base/limits.ts";
import { isDeploymentName } from "../base/names.ts";
import { shortened } from "../base/shorten.ts";
import { LEVELS, type Level } from "../telemetry/log.ts";

// What a server asks of a node's log, and what the node answers. docs/protocol.md has the same in words.

/** The first `Hello.level` that knows the question. */
export const LOGS_LEVEL = 4;
/** A page ends once it has this much, going back and going forward. It may have one long line more. */
export const PAGE_BYTES = { back: 256 * 1024, forward: 16 * 1024 };
export const LARGEST_PAGE_BYTES = 2 * 2 ** 20;

export interface LogFilter {
  readonly deployment?: string | undefined;
  /** This level, and the graver ones. */
  readonly level?: Level | undefined;
  /** Text that the message must have, in any case. */
  readonly grep?: string | undefined;
  /** It is an age and not a time, since a host's clock may be wrong. */
  readonly withinMs?: number | undefined;
  /** Only lines of at least this age. */
  readonly olderMs?: number | undefined;
}

/** The last `seq` that a reader has had, and the last `count` of each series. */
export type LogCursor = readonly [seq: number, ...counts: number[]];

/** With `after` it asks for what follows, and waits for that if need be. Otherwise it asks for the `most` last lines `before`. */
export interface LogQuestion extends LogFilter {
  readonly after?: LogCursor | undefined;
  readonly waitMs?: number | undefined;
  readonly before?: number | undefined;
  readonly most?: number | undefined;
}

export type PageLine = readonly [at: number, level: Level, deployment: string | null, message: string];

export interface LogPage {
  /** Oldest first. */
  readonly lines: readonly PageLine[];
  /** The place to follow from. */
  readonly cursor: LogCursor;
  /** Going back: the `before` for the page that precedes this, if there may be one. */
  readonly earlier?: number | undefined;
  /** The node's clock. */
  readonly now: number;
}

function numberIn(given: unknown): number {
  return Number.isFinite(given) ? Math.min(Math.max(0, Number(given)), Number.MAX_SAFE_INTEGER) : 0;
}

export function readCursor(given: unknown): LogCursor {
  const [seq, ...counts] = Array.isArray(given) ? given.slice(0, 3) : [];
  return [numberIn(seq), ...counts.map(numberIn)];
}

/** What is well-formed of a host's answer. */
export function readPage(given: unknown): LogPage {
  const { lines, cursor, earlier, now } = Object(given);
  const read = ([at, level, deployment, message]: unknown[]): PageLine => [
    Math.min(numberIn(at), 8e15),
    LEVELS.find((each) => each === level) ?? "info",
    isDeploymentName(deployment) ? deployment : null,
    shortened(String(message), LIMITS.logLineCharacters),
  ];
  return {
    lines: Array.isArray(lines) ? lines.filter(Array.isArray).map(read) : [],
    cursor: readCursor(cursor),
    earlier: numberIn(earlier) || undefined,
    now: numberIn(now),
  };
}
