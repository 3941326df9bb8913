import { isUnsuccessful } from "./failure.ts";

interface Line {
  status: number;
  code: number;
  delivery?: string;
  exception?: { class: string };
}

/** Splits the reply of a fan-out into its lines, and counts them by outcome. */
export class FanOutLines {
  readonly counts = { ok: 0, failed: 0, skipped: 0 };
  private readonly decoder = new TextDecoder();
  private rest = "";

  /** Returns the lines that this chunk completes. Throws if one is not JSON. */
  push(chunk: Uint8Array): string[] {
    const lines = (this.rest + this.decoder.decode(chunk, { stream: true })).split("\n");
    this.rest = lines.pop() ?? "";
    for (const text of lines) {
      const line: Line = JSON.parse(text);
      if (line.delivery === "not-sent" && line.exception?.class === "Skipped") this.counts.skipped++;
      else this.counts[isUnsuccessful(line) ? "failed" : "ok"]++;
    }
    return lines;
  }
}
