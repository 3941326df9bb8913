import { writeSync } from "node:fs";
import { createConsola } from "consola/core";
import { maskCredentials } from "../base/credentials.ts";
import { codeOf } from "../base/errors.ts";
import { printable, printableJson, withPriority } from "../telemetry/log.ts";

/** Writes it all before returning, since the process may exit next. A reader that has left, as `head` does, ends it. */
export function writeAll(descriptor: number, content: string | Uint8Array): void {
  const bytes = typeof content === "string" ? Buffer.from(content) : content;
  for (let at = 0; at < bytes.length; ) {
    try {
      at += writeSync(descriptor, bytes, at);
    } catch (error) {
      if (codeOf(error) === "EPIPE") process.exit(1);
      if (codeOf(error) !== "EAGAIN") throw error;
      Bun.sleepSync(1);
    }
  }
}

let json = false;
let result: object | undefined;

const consola = createConsola({
  throttle: 0,
  reporters: [
    {
      log({ type, args }): void {
        const text = maskCredentials(String(args[0]))
          .split("\n")
          .map((line) => printable(line))
          .join("\n");
        writeAll(type === "log" ? 1 : 2, `${type === "log" ? text : withPriority(type, text)}\n`);
      },
    },
  ],
});

/** `out.log` is a result in words, on stdout, and `out.result` the same for `--json`. `out.info` and `out.error` are for the person, on stderr. */
export const out = {
  log: (text: string): void => void (json || consola.log(text)),
  info: (text: string): void => consola.info(text),
  error: (text: string): void => consola.error(text),
  result(members: object): void {
    result = { ...result, ...members };
  },
};

/** With `asJson`, what the command has given to `out.result` is all that stdout gets, even if it then fails. */
export async function printing<Outcome>(asJson: boolean, run: () => Promise<Outcome>): Promise<Outcome> {
  json = asJson;
  try {
    return await run();
  } finally {
    if (json && result) printJson(result);
  }
}

export function printJson(value: unknown): void {
  writeAll(1, `${printableJson(JSON.stringify(value, null, 2))}\n`);
}

export function printJsonLine(value: unknown): void {
  writeAll(1, `${printableJson(JSON.stringify(value))}\n`);
}

export function printTable(head: readonly string[], rows: readonly (readonly unknown[])[]): void {
  if (json) return;
  const cells = [head, ...rows].map((row) => row.map((cell) => printable(String(cell ?? "-"))));
  const widths = head.map((_, column) => cells.reduce((width, row) => Math.max(width, row[column]?.length ?? 0), 0));
  writeAll(
    1,
    cells
      .map(
        (row) =>
          `${row
            .map((cell, column) => cell.padEnd(widths[column] ?? 0))
            .join("  ")
            .trimEnd()}\n`,
      )
      .join(""),
  );
}

/** An ISO time, to the second. */
export function shortTime(iso: string | null | undefined): string | undefined {
  return iso?.replace(/\.\d+Z$/, "Z");
}
