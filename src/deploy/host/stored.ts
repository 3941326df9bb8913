import { existsSync, readFileSync } from "node:fs";
import { dirname } from "node:path";
import { causeOf, kindOf, messageOf, UserError } from "../../base/errors.ts";
import { ensureDir, PRIVATE, replaceFile } from "../../storage/files.ts";

const VERSION = 1;

/** A small JSON file that a host keeps. Nothing if there is none. Throws `UserError`. */
export function readStored<Value>(path: string): Value | undefined {
  if (!existsSync(path)) return undefined;
  let stored: { version?: unknown };
  try {
    stored = Object(JSON.parse(readFileSync(path, "utf8")));
  } catch (error) {
    throw new UserError(`Cannot read ${path}: ${causeOf(error)}.`, "damaged");
  }
  if (stored.version === VERSION) return stored as Value;
  throw new UserError(`${path} has format ${stored.version}, and this restpipe reads ${VERSION}.`, "newer");
}

/** Throws `UserError`, and then the old file is whole. */
export function writeStored(path: string, value: object): void {
  try {
    ensureDir(dirname(path));
    replaceFile(path, JSON.stringify({ ...value, version: VERSION }), PRIVATE);
  } catch (error) {
    // Its second line is advice for someone who is at the host.
    throw new UserError(messageOf(error).replace(/\n.*/s, ""), kindOf(error));
  }
}
