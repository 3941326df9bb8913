import { messageOf, UserError } from "../base/errors.ts";

// The one reader and writer of JSON that is stored with its format, whether in a file, in the ledger or in NATS.

const VERSION = 1;

export function versioned(value: object): string {
  return JSON.stringify({ version: VERSION, ...value });
}

/** `what` names the text in an error. Throws `UserError`, of the kind `damaged` or `newer`. */
export function parseVersioned<Value>(text: string, what: string): Value {
  let stored: { version?: unknown };
  try {
    stored = Object(JSON.parse(text));
  } catch (error) {
    throw new UserError(`Cannot read ${what}: ${messageOf(error)}.`, "damaged");
  }
  const { version, ...value } = stored;
  if (version === VERSION) return value as Value;
  if (version === undefined) throw new UserError(`Cannot read ${what}: it does not say its format.`, "damaged");
  throw new UserError(`${what} has format ${version}, and this restpipe reads ${VERSION}.`, "newer");
}

/** For a value that can be done without: one that is missing, damaged or newer gives nothing. */
export function readVersioned<Value>(text: string | null): Value | undefined {
  try {
    return text ? parseVersioned<Value>(text, "the value") : undefined;
  } catch {
    return undefined;
  }
}
