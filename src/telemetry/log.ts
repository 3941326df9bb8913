import { fstatSync } from "node:fs";
import { type ConsolaReporter, createConsola, LogLevels, type LogObject } from "consola/core";
import { maskCredentials } from "../base/credentials.ts";
import { LIMITS } from "../base/limits.ts";
import { withoutSecrets } from "../base/secrets.ts";
import { shortened } from "../base/shorten.ts";
import type { Settings } from "../config/table.ts";
import { writeToStderr } from "./stderr.ts";

export type Fields = Record<string, string | number | boolean | undefined>;
export type Level = Settings["logLevel"];

/** The gravest first. */
export const LEVELS: readonly Level[] = ["error", "warn", "info", "debug"];

const LONGEST_TEXT = 4000;
const COLOURS: Record<string, number> = { error: 31, warn: 33, info: 36, debug: 90 };

/**
 * Escapes text from a peer, so that nothing in it can start a line, move a cursor or reverse the direction of writing.
 */
export function printable(text: string, most = LONGEST_TEXT): string {
  const short = text.length > most ? `${text.slice(0, most / 2)}…${text.slice(-most / 2)}` : text;
  return short.replace(/[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu, (char) => {
    return char === "\n" ? "\\n" : `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`;
  });
}

/**
 * Escapes the same characters as `printable` in JSON text. The value stays the same, since JSON can have them only in
 * its strings.
 */
export function printableJson(text: string): string {
  return text.replace(/[\u007f-\u009f\p{Bidi_Control}\u2028\u2029]/gu, (char) => printable(char));
}

/**
 * Works like `printable`, but keeps line breaks. Further lines are indented, so that none can pass for a log record.
 */
function printableLines(text: string): string {
  const lines = text.split("\n");
  const kept = lines.length > 100 ? [...lines.slice(0, 50), "…", ...lines.slice(-49)] : lines;
  return kept.map((line) => printable(line)).join("\n    ");
}

type LogRecord = Pick<LogObject, "type" | "date" | "args">;

/** syslog(3)'s numbers. */
const PRIORITIES: Record<string, number> = { error: 3, warn: 4, info: 6, debug: 7 };

/**
 * Says whether stderr goes to the journal. `JOURNAL_STREAM` is inherited, so it counts only if it names this very
 * stream (systemd.exec(5)).
 */
function isJournal(): boolean {
  try {
    const { dev, ino } = fstatSync(2, { bigint: true });
    return process.env.JOURNAL_STREAM === `${dev}:${ino}`;
  } catch {
    return false;
  }
}

const TO_JOURNAL = isJournal();

/** Prefixes each line for stderr with its priority, if stderr goes to the journal, which reads it from there. */
export function withPriority(level: string, text: string): string {
  return TO_JOURNAL ? text.replace(/^/gm, `<${PRIORITIES[level] ?? 6}>`) : text;
}

function asText({ type, date, args }: LogRecord): string {
  const [message, { detail, ...fields }] = args as [string, Fields];
  const pairs = Object.entries(fields).flatMap(([key, value]) => {
    if (value === undefined) return [];
    return ` ${key}=${printable(/^[^\s"=]+$/.test(String(value)) ? String(value) : JSON.stringify(value))}`;
  });
  const coloured = process.stderr.isTTY && !process.env.NO_COLOR;
  const level = coloured ? `\x1b[${COLOURS[type]}m${type.padEnd(5)}\x1b[0m` : type.padEnd(5);
  // The journal stamps every line itself.
  const time = TO_JOURNAL ? "" : `${date.toISOString()} `;
  return `${time}${level} ${printable(message)}${pairs.join("")}${detail ? `\n    ${printableLines(String(detail))}` : ""}`;
}

function cuttingTo(most: number): (key: string, value: unknown) => unknown {
  return (_, value) => (typeof value === "string" ? shortened(value, most) : value);
}

function asJson({ type, date, args }: LogRecord): string {
  const [message, fields] = args as [string, Fields];
  const line = JSON.stringify({ time: date.toISOString(), level: type, message, ...fields }, cuttingTo(LONGEST_TEXT));
  return printableJson(line);
}

let format = asText;
let accessLog = false;

function lineOf(record: LogRecord): string {
  return `${withPriority(record.type, format(record))}\n`;
}

const reporter: ConsolaReporter = {
  log: (record) => writeToStderr(lineOf(record)),
};

const consola = createConsola({ level: LogLevels.info, throttle: 0, reporters: [reporter] });

export function configureLog(settings: Pick<Settings, "logLevel" | "logFormat" | "accessLog">): void {
  const { logLevel, logFormat } = settings;
  accessLog = settings.accessLog;
  consola.level = LogLevels[logLevel];
  format = logFormat === "json" ? asJson : asText;
}

/**
 * Sets up the log of a process whose parent writes the log for it. Each record is a line of JSON that starts with
 * `mark`.
 */
export function relayLog(logLevel: Level, mark: string): void {
  // The parent keeps more than it prints.
  consola.level = Math.max(LogLevels[logLevel], LogLevels.info);
  format = ({ type, args }): string => mark + JSON.stringify([type, ...args], cuttingTo(LIMITS.logLineCharacters));
}

/** A record for another thread to write later, with `WHEN` in place of its time. */
export function renderLine(level: Level, message: string): string {
  const date = new Date();
  return lineOf({ type: level, date, args: [message, {}] }).replace(date.toISOString(), "WHEN");
}

/** Takes a line for the node's own store. `isOutput` says that the user's code or a caller has caused it. */
export type LogKeeper = (level: Level, message: string, fields: Fields, isOutput: boolean) => void;

let keeper: LogKeeper | undefined;

/** From now on every line goes to `given` too, whatever `--log-level` says. Only debug lines need that to be on. */
export function keepLogWith(given: LogKeeper): void {
  keeper = given;
}

function write(level: Level, given: string, fields: Fields, isOutput: boolean): void {
  if (level === "debug" && consola.level < LogLevels.debug) return;
  const message = withoutSecrets(maskCredentials(given));
  keeper?.(level, message, fields, isOutput);
  consola[level](message, fields);
}

function at(level: Level): (message: string, fields?: Fields) => void {
  return (message, fields = {}) => write(level, message, fields, false);
}

/** A record is one line. A `detail` field, such as a stack trace, follows it indented. */
export const log = {
  error: at("error"),
  warn: at("warn"),
  info: at("info"),
  debug: at("debug"),
  /** Logs a line from a handler's process. However many of those come, they push out none of the node's own. */
  output: (level: Level, message: string, fields: Fields): void => write(level, message, fields, true),
  /** Whether the access log is on. A busy path asks first, so that it does not put a line together in vain. */
  hasAccess: (): boolean => accessLog,
  access: (message: string, fields: Fields) => accessLog && write("info", message, fields, true),
};

const BURST = 50;
const BURST_MS = 10_000;

/**
 * Returns a logger for lines that a peer or caller can cause at will. It logs a burst of them, and then only how many
 * more there were.
 */
export function limited(level: Level, what: string): (message: string, fields?: Fields) => void {
  let count = 0;
  return (message, fields) => {
    if (++count <= BURST) log[level](message, fields);
    if (count > 1) return;
    setTimeout(() => {
      if (count > BURST) log[level](`${count - BURST} more ${what} in ${BURST_MS / 1000} s were not logged`);
      count = 0;
    }, BURST_MS).unref();
  };
}
