import { statSync } from "node:fs";
import { decodeText, isJsonType, isTextType, mimetypeOf } from "../../base/content.ts";
import { causeOf, UsageError } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import * as kinds from "../../config/kinds.ts";
import { pullStream } from "../../event/streams.ts";
import type { Progress } from "../progress.ts";

export interface CallBody {
  readonly type: string;
  readonly body: Uint8Array<ArrayBuffer> | ReadableStream<Uint8Array>;
  readonly size?: number;
}

const BYTES = "application/octet-stream";
/** No node decodes a body that is larger, with any `--max-body` that is likely. */
const CHECKED_BYTES = 256 * 1024 * 1024;

function textIn(bytes: Uint8Array): string | undefined {
  try {
    const text = decodeText(bytes);
    return text.includes("\0") ? undefined : text;
  } catch {
    return undefined;
  }
}

/** `named` is the type that a file's name suggests. */
function sniff(bytes: Uint8Array, named = ""): string {
  if (named && !isDecoded(named)) return named;
  const text = textIn(bytes);
  if (text === undefined) return BYTES;
  if (named) return named;
  try {
    JSON.parse(text);
    return "application/json";
  } catch {
    return "text/plain; charset=utf-8";
  }
}

/** Whether a handler would get it as text or parsed. */
function isDecoded(type: string): boolean {
  return isTextType(mimetypeOf(type)) || isJsonType(mimetypeOf(type));
}

/** A short input is read whole to tell its type. A long one streams. */
async function fromStream(
  source: ReadableStream<Uint8Array>,
  type: string,
  size: number | undefined,
  progress: Progress,
): Promise<CallBody> {
  const reader = source.getReader();
  const held: Uint8Array[] = [];
  for (let bytes = 0; bytes <= LIMITS.inlineBodyBytes; ) {
    const { value } = await reader.read();
    if (!value) return { type: sniff(Buffer.concat(held), type), body: Buffer.concat(held) };
    held.push(value);
    bytes += value.length;
  }
  progress.start("sent", size);
  const read = async (): Promise<Uint8Array | undefined> => progress.count(held.shift() ?? (await reader.read()).value);
  return { type: type || BYTES, size, body: pullStream({ read, close: () => reader.cancel() }) };
}

/** `binary` is `--data-binary`, for which no type is guessed. */
export async function bodyFrom(data: string, binary: boolean, progress: Progress): Promise<CallBody> {
  const given = binary ? BYTES : "";
  if (data === "-" || data === "@-") return fromStream(Bun.stdin.stream(), given, undefined, progress);
  if (!data.startsWith("@")) return { type: sniff(Buffer.from(data), given), body: Buffer.from(data) };
  const path = kinds.withHome(data.slice(1));
  try {
    const stats = statSync(path);
    const file = Bun.file(path);
    const size = stats.isFile() ? stats.size : undefined;
    const named = given || (file.type === BYTES ? "" : file.type);
    const checked = size && size <= CHECKED_BYTES && isDecoded(named);
    return await fromStream(file.stream(), checked ? sniff(await file.bytes(), named) : named, size, progress);
  } catch (error) {
    throw new UsageError(`Cannot read ${path}: ${causeOf(error)}.`);
  }
}
