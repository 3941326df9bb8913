import { ignore } from "../base/errors.ts";
import type { Lifetime } from "./lifetime.ts";
import type { Body, Message } from "./types.ts";

export const EMPTY: Uint8Array = new Uint8Array(0);

export class TooLargeError extends Error {
  override readonly name = "TooLargeError";
}

export function isBytes(body: Body): body is Uint8Array {
  return body instanceof Uint8Array;
}

export function bufferOf(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

export function textOf(bytes: Uint8Array): string {
  return bufferOf(bytes).toString();
}

/** Frees the source of a body that nobody will read. */
export function discard(body: Body): void {
  if (!isBytes(body) && !body.locked) body.cancel().catch(ignore);
}

/** What HEAD reports: the size of the body, or else of the one that was left out. */
export function sizeForHead({ body, length }: Message): number | undefined {
  return isBytes(body) && body.length ? body.length : length;
}

export function streamOf(body: Body): ReadableStream<Uint8Array> {
  if (!isBytes(body)) return body;
  return new ReadableStream({
    start(controller): void {
      if (body.length) controller.enqueue(body);
      controller.close();
    },
  });
}

/** Reads a whole body. Throws `TooLargeError` past `limit`, and throws if the stream fails or the lifetime ends. */
export async function collect(
  message: Pick<Message, "body" | "length">,
  limit: number,
  lifetime: Lifetime,
  allocate: (size: number) => Buffer = Buffer.allocUnsafe,
): Promise<Uint8Array> {
  const { body } = message;
  if ((isBytes(body) ? body.length : (message.length ?? 0)) > limit) {
    discard(body);
    throw new TooLargeError();
  }
  if (isBytes(body)) return body;
  const reader = body.getReader();
  const stop = (): void => void reader.cancel().catch(ignore);
  lifetime.onEnd(stop);
  // Each piece is copied at once, since its source may use the buffer again.
  let whole = allocate(Math.min(message.length ?? 0, 1024 * 1024));
  let size = 0;
  for (let piece = await reader.read(); !piece.done; piece = await reader.read()) {
    const grown = size + piece.value.length;
    if (grown > limit) {
      stop();
      throw new TooLargeError();
    }
    if (grown > whole.length) whole = Buffer.concat([whole], Math.min(Math.max(grown, 2 * size), limit));
    whole.set(piece.value, size);
    size = grown;
  }
  // A cancelled reader reports an end like any other.
  if (lifetime.ending) throw new Error(lifetime.ending === "timeout" ? "The call timed out." : "The call is over.");
  return whole.subarray(0, size);
}
