import { closeSync, existsSync, openSync, realpathSync, renameSync, rmSync, statSync } from "node:fs";
import { causeOf, UsageError, UserError } from "../../base/errors.ts";
import * as kinds from "../../config/kinds.ts";
import type { Input, Option } from "../command.ts";

const OUTPUT = kinds.path("FILE");
const HEADERS: kinds.Kind<string[]> = { hint: "NAME:VALUE", repeats: true, parse: (raw) => [raw].flat().map(String) };
const BATCH = kinds.count(1, 1_000_000);
const MAX_FAILURES = kinds.count(0, 1_000_000);
const TIMEOUT = kinds.seconds(0.001);

/** What `call` and `run` share. */
export const DELIVERY_OPTIONS: Record<string, Option> = {
  output: { kind: OUTPUT, short: "o", help: "Save the reply to a file" },
  header: { kind: HEADERS, short: "H", help: "A request header; repeatable" },
  timeout: { kind: TIMEOUT, help: "How long to wait for the reply to start" },
  defer: { kind: kinds.flag, help: "Leave the event in the outbox, for delivery when its target is there" },
  strict: { kind: kinds.flag, help: "In a fan-out, exit 1 unless every known match succeeded, the absent ones too" },
  batch: { kind: BATCH, help: "In a fan-out, call at most this many clients at once" },
  maxFailures: { kind: MAX_FAILURES, help: "In a fan-out, call no more once more than this many have failed" },
};

export function headersFromFlags(input: Input): Headers {
  const headers = new Headers();
  for (const line of input.get("header", HEADERS) ?? []) {
    const [name = "", value] = line.split(/:(.*)/s);
    try {
      headers.append(name, (value as string).trim());
    } catch {
      throw new UsageError(`Bad value for -H: expected "Name: value".`);
    }
  }
  const timeout = input.get("timeout", TIMEOUT);
  if (timeout) headers.set("x-event-timeout", String(timeout));
  const batch = input.get("batch", BATCH);
  const maxFailures = input.get("maxFailures", MAX_FAILURES);
  if (batch) headers.set("x-event-batch", String(batch));
  if (maxFailures !== undefined) headers.set("x-event-max-failures", String(maxFailures));
  if (input.get("defer", kinds.flag) && input.get("strict", kinds.flag))
    throw new UsageError(
      "With --defer nothing has succeeded yet, so --strict cannot tell. Use `restpipe jobs ID --follow`.",
    );
  if (input.get("defer", kinds.flag)) headers.append("prefer", "respond-async");
  return headers;
}

export function outputDirectory(input: Input): string | undefined {
  const path = input.get("output", OUTPUT);
  const meant = String(input.flags.output).endsWith("/") || (path && existsSync(path) && statSync(path).isDirectory());
  return meant ? path : undefined;
}

interface Output {
  readonly descriptor: number;
  finish(whole: boolean): void;
}

/** Where the body goes. */
export function openOutput(input: Input): Output {
  const path = input.get("output", OUTPUT);
  return path ? openFile(path) : { descriptor: 1, finish: () => {} };
}

const unfinished = new Set<string>();
let watching = false;

function removeOnExit(path: string): void {
  unfinished.add(path);
  if (watching) return;
  watching = true;
  process.on("SIGINT", () => process.exit(130)).on("SIGTERM", () => process.exit(143));
  process.on("exit", () => {
    for (const each of unfinished) rmSync(each, { force: true });
  });
}

/** A file gets its name only once it is whole. */
export function openFile(path: string): Output {
  try {
    const existing = statSync(path, { throwIfNoEntry: false });
    const final = existing?.isFile() ? realpathSync(path) : path;
    const partial = existing && !existing.isFile() ? undefined : `${final}.${process.pid}.part`;
    const descriptor = openSync(partial ?? path, "w", existing?.mode);
    if (partial) removeOnExit(partial);
    const finish = (whole: boolean): void => {
      closeSync(descriptor);
      unfinished.delete(partial ?? "");
      if (partial && whole) renameSync(partial, final);
      else if (partial) rmSync(partial);
    };
    return { descriptor, finish };
  } catch (error) {
    throw new UserError(`Cannot write ${path}: ${causeOf(error)}.`);
  }
}
