import { writeSync } from "node:fs";
import { codeOf } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";

const RETRY_MS = 5;
/** How long the process waits at its exit to write the lines that are still held. */
const EXIT_MS = 200;

let held: Uint8Array[] = [];
let heldBytes = 0;
let timer: Timer | undefined;

function flush(): void {
  try {
    for (let [line] = held; line; [line] = held) {
      const written = writeSync(2, line);
      heldBytes -= written;
      if (written < line.length) held[0] = line.subarray(written);
      else held.shift();
    }
  } catch (error) {
    // A log that is closed, or on a full disk, must not take the calls down with it.
    if (codeOf(error) !== "EAGAIN") {
      held = [];
      heldBytes = 0;
    } else if (timer) timer.refresh();
    else {
      timer = setTimeout(flush, RETRY_MS).unref();
      process.on("exit", flushAtExit);
    }
  }
}

function flushAtExit(): void {
  for (const deadline = performance.now() + EXIT_MS; held.length && performance.now() < deadline; flush())
    Bun.sleepSync(1);
}

/** Writes without ever waiting for a reader that has fallen behind. Lines are held for such a reader, up to a bound. */
export function writeToStderr(text: string): void {
  if (heldBytes > LIMITS.heldLogBytes) return;
  const line = Buffer.from(text);
  heldBytes += line.length;
  if (held.push(line) === 1) flush();
}
