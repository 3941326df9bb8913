import { decodeText, isJsonType, isTextType, mimetypeOf, parseJson } from "../base/content.ts";
import { bufferOf } from "./body.ts";
import { RUN_REPLY_TYPE } from "./deployed-code.ts";
import { exceptionOf, isUnsuccessful } from "./failure.ts";
import type { Reply } from "./types.ts";

interface Line {
  status: number;
  code: number;
  delivery?: string;
  exception?: { class: string };
}

/** Writes a reply's whole body as the `data` member of a JSON object, with an `encoding` member if it is base64. */
export function dataOf({ contentType, body }: Reply): string {
  const bytes = body as Uint8Array;
  if (!bytes.length) return '"data":null';
  const mimetype = mimetypeOf(contentType);
  try {
    if (isJsonType(mimetype)) return `"data":${compactJson(decodeText(bytes, contentType))}`;
    if (isTextType(mimetype)) return `"data":${JSON.stringify(decodeText(bytes, contentType))}`;
  } catch {
    // A body that is not what its content type claims is passed on as bytes.
  }
  return `"data":"${bufferOf(bytes).toString("base64")}","encoding":"base64"`;
}

/**
 * Puts JSON on one line by editing its text, since parsing it and writing it out again would round every integer past
 * 2^53. Throws if it is malformed.
 */
function compactJson(text: string): string {
  parseJson(text);
  return text.replace(/[\r\n]\s*/g, "");
}

/**
 * Returns the members of a script's reply, as text. They follow the line's own members, so only known keys are
 * accepted: otherwise a peer could replace the line's.
 */
function scriptMembersOf(reply: Reply): string | undefined {
  try {
    const text = compactJson(decodeText(reply.body as Uint8Array));
    const known = ["data", "encoding", "exception", "output"];
    const keys = Object.keys(JSON.parse(text));
    return text.startsWith("{") && keys.length && keys.every((key) => known.includes(key))
      ? text.trimEnd().slice(1, -1)
      : undefined;
  } catch {
    return undefined;
  }
}

/** One client's line, from its whole reply. */
export function lineOf(who: object, reply: Reply): Uint8Array {
  const { status, code, delivery } = reply;
  const exception = exceptionOf(reply);
  const members =
    (reply.contentType === RUN_REPLY_TYPE ? scriptMembersOf(reply) : undefined) ??
    (exception ? `"exception":${JSON.stringify(exception)}` : dataOf(reply));
  const head = JSON.stringify({ ...who, status, code, delivery: exception && delivery }).slice(0, -1);
  return Buffer.from(`${head},${members}}\n`);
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
