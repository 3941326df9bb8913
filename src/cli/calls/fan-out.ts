import { textOf } from "../../event/body.ts";
import { FanOutLines, lineOf } from "../../event/fan-out-lines.ts";
import type { Delivery } from "../../event/types.ts";
import { printableJson } from "../../telemetry/log.ts";
import { out, writeAll } from "../output.ts";
import { StatusLine } from "../progress.ts";

/** Prints a fan-out's lines as they come, and counts them on stderr. Returns whether every client succeeded. */
export async function printFanOut({ headers, body }: Response, descriptor: number, strict = false): Promise<boolean> {
  const called = Number(headers.get("fan-out-size"));
  const absent = Number(headers.get("fan-out-absent"));
  const status = new StatusLine();
  const lines = new FanOutLines();
  const { counts } = lines;
  const summary = (): string =>
    `${counts.ok} ok, ${counts.failed} failed, ${counts.skipped} skipped, ${absent ? `${absent} absent, ` : ""}of ${called + absent} client(s)`;
  try {
    status.show(summary());
    for await (const chunk of body ?? []) {
      status.clear();
      for (const text of lines.push(chunk)) writeAll(descriptor, `${printableJson(text)}\n`);
      status.show(summary());
    }
  } finally {
    status.clear();
    out.info(summary());
    const names = headers.get("fan-out-absent-names")?.split(",").map(decodeURIComponent) ?? [];
    const more = absent > names.length ? ` and ${absent - names.length} more` : "";
    if (absent)
      out.info(`Not called, because they are absent: ${names.join(", ")}${more}. --defer would wait for them.`);
  }
  return counts.ok > 0 && !counts.failed && !counts.skipped && !(strict && absent);
}

/** One client's whole reply, as a fan-out's line. */
export async function lineOfResponse(client: string, response: Response): Promise<string> {
  const { headers, status } = response;
  const code = Number(headers.get("x-event-return-code"));
  const delivery = (headers.get("x-event-delivery") ?? undefined) as Delivery;
  const contentType = headers.get("content-type") ?? "";
  return textOf(lineOf({ client }, { status, code, delivery, contentType, headers: "", body: await response.bytes() }));
}
