import { writeAll } from "./output.ts";

const FIRST_MS = 500;
const EVERY_MS = 200;
const CLEAR_LINE = "\r\x1b[K";

function megabytes(bytes: number): string {
  return `${(bytes / 1e6).toFixed(1)} MB`;
}

/** A line on stderr that is written over, when stderr is a terminal. */
export class StatusLine {
  private shown = false;

  show(text: string): void {
    this.shown = process.stderr.isTTY === true;
    if (this.shown) writeAll(2, CLEAR_LINE + text);
  }

  clear(): void {
    if (this.shown) writeAll(2, CLEAR_LINE);
    this.shown = false;
  }
}

/** A line on stderr for a transfer that lasts, when stderr is a terminal. */
export class Progress {
  private bytes = 0;
  private timer: Timer | undefined;
  private readonly line = new StatusLine();

  start(what: string | (() => string), total: number | undefined): void {
    this.stop();
    if (!process.stderr.isTTY) return;
    const started = performance.now();
    this.bytes = 0;
    this.timer = setInterval(() => {
      const ms = performance.now() - started;
      if (ms < FIRST_MS) return;
      const share = total ? ` of ${megabytes(total)} (${Math.floor((100 * this.bytes) / total)}%)` : "";
      this.line.show(
        `${typeof what === "string" ? what : what()} ${megabytes(this.bytes)}${share}, ${megabytes((this.bytes * 1000) / ms)}/s`,
      );
    }, EVERY_MS);
  }

  count<Chunk extends Uint8Array | undefined>(chunk: Chunk): Chunk {
    this.bytes += chunk?.length ?? 0;
    return chunk;
  }

  /** Call it before something else is printed. */
  clear(): void {
    this.line.clear();
  }

  stop(): void {
    clearInterval(this.timer);
    this.line.clear();
  }
}
