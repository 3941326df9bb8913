import { LineLimiter } from "../../telemetry/line-limiter.ts";
import { LEVELS, log } from "../../telemetry/log.ts";
import { RECORD_MARK } from "./link.ts";

/** A longer line is logged in pieces. One of restpipe's own records fits. */
const LINE_CHARACTERS = 128 * 1024;
/** Past the limit on lines, reading pauses for this long after each piece, so that a flood costs the node little. */
const FLOOD_PAUSE_MS = 10;

/** Writes what a handler's process prints to the node's log, as text. */
export class OutputRelay {
  /** The method or the place that called `process.exit`, if the process said. */
  exitedIn: string | undefined;
  /** The error that a script has ended with, because it did not catch it. */
  stray: string | undefined;
  private readonly limiter = new LineLimiter((gap) => log.output("warn", gap, { deployment: this.deployment }));

  /** `capture` takes what the user's code prints, in place of the log. */
  constructor(
    private readonly deployment: string | undefined,
    private readonly capture: ((line: string) => void) | undefined,
    private readonly mask: (text: string) => string,
  ) {}

  /** Resolves when the stream has ended. */
  async follow(stream: ReadableStream<Uint8Array>, level: "info" | "warn"): Promise<void> {
    const decoder = new TextDecoder();
    let rest = "";
    for await (const chunk of stream) {
      const lines = (rest + decoder.decode(chunk, { stream: true })).split("\n");
      rest = (lines.at(-1) ?? "").length > LINE_CHARACTERS ? "" : (lines.pop() ?? "");
      for (const line of lines) this.relay(line, level);
      if (this.limiter.isFlooded) await Bun.sleep(FLOOD_PAUSE_MS);
    }
    if (rest) this.relay(rest, level);
    this.limiter.flush();
  }

  private relay(line: string, level: "info" | "warn"): void {
    // The handler may have left a line unfinished before one of restpipe's own.
    const at = line.indexOf(RECORD_MARK);
    const text = this.mask(at < 0 ? line : line.slice(0, at)).trimEnd();
    const { deployment, capture } = this;
    if (capture && (text || at < 0)) capture(text);
    else if (text) this.limiter.offer(level, () => log.output(level, text, { source: "handler", deployment }));
    if (at < 0) return;
    try {
      const [type, message, fields] = JSON.parse(line.slice(at + RECORD_MARK.length));
      if (type === "exit") this.exitedIn = String(message);
      else if (type === "stray") this.stray = String(message);
      else if (LEVELS.includes(type))
        this.limiter.offer(type, () => log.output(type, String(message), { ...fields, deployment }));
    } catch {
      // A subprocess has written into the middle of it.
      this.limiter.offer(level, () =>
        log.output(level, this.mask(line.slice(at + 1)), { source: "handler", deployment }),
      );
    }
  }
}
