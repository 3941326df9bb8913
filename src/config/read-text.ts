import { readFileSync, statSync } from "node:fs";
import { decodeText } from "../base/content.ts";
import { causeOf, messageOf, UserError } from "../base/errors.ts";

const LARGEST_BYTES = 64 * 1024 * 1024;

/** `what` names the file in an error: "the config file". */
export function readBytes(path: string, what: string): Buffer {
  try {
    if (statSync(path).size > LARGEST_BYTES) throw new Error("it is over 64 MiB");
    return readFileSync(path);
  } catch (error) {
    throw new UserError(`Cannot read ${what} ${path}: ${causeOf(error)}.`);
  }
}

/** Reads a file that a person may have saved: UTF-8 or UTF-16, with or without a byte-order mark, any line ends. */
export function readText(path: string, what: string): string {
  const bytes = readBytes(path, what);
  try {
    const text = decodeText(bytes);
    if (text.includes("\0")) throw new Error("it holds NUL bytes, as UTF-16 with no byte-order mark does");
    return text.replace(/\r+\n?/g, "\n");
  } catch (error) {
    throw new UserError(`Cannot read ${what} ${path}: ${messageOf(error)}. Save it as UTF-8.`);
  }
}
