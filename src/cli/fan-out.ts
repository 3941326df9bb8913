import { isUnsuccessful } from "../event/failure.ts";
import { printable } from "../telemetry/log.ts";
import { out, writeAll } from "./output.ts";
import { StatusLine } from "./progress.ts";

interface Line {
  status: number;
  code: number;
  delivery?: string;
  exception?: { class: string };
}

/** Prints a fan-out's lines as they come, and counts them on stderr. Returns whether every client succeeded. */
export async function printFanOut(response: Response, descriptor: number): Promise<boolean> {
  const total = Number(response.headers.get("fan-out-size"));
  const counts = { ok: 0, failed: 0, skipped: 0 };
  const summary = (): string =>
    `${counts.ok} ok, ${counts.failed} failed, ${counts.skipped} skipped, of ${total} client(s)`;
  const [status, decoder] = [new StatusLine(), new TextDecoder()];
  let rest = "";
  try {
    status.show(summary());
    for await (const chunk of response.body ?? []) {
      const lines = (rest + decoder.decode(chunk, { stream: true })).split("\n");
      rest = lines.pop() ?? "";
      status.clear();
      for (const text of lines) {
        const line: Line = JSON.parse(text);
        counts[
          line.delivery === "not-sent" && line.exception?.class === "Skipped"
            ? "skipped"
            : isUnsuccessful(line)
              ? "failed"
              : "ok"
        ]++;
        // A peer's text must not drive the terminal.
        writeAll(
          descriptor,
          `${descriptor === 1 && process.stdout.isTTY ? text.replace(/\p{Cc}/gu, printable) : text}\n`,
        );
      }
      status.show(summary());
    }
  } finally {
    status.clear();
    out.info(summary());
  }
  return counts.ok > 0 && !counts.failed && !counts.skipped;
}
