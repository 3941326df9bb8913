import { ignore } from "../base/errors.ts";

const PIECE_BYTES = 256 * 1024;

/** Any chunk that user code may yield, as bytes. */
export function toBytes(chunk: unknown): Uint8Array | undefined {
  if (chunk instanceof Uint8Array) return chunk;
  if (typeof chunk === "string") return Buffer.from(chunk);
  if (ArrayBuffer.isView(chunk)) return new Uint8Array(chunk.buffer, chunk.byteOffset, chunk.byteLength);
  return chunk instanceof ArrayBuffer ? new Uint8Array(chunk) : undefined;
}

export interface BodyReader {
  read(): Promise<{ value?: Uint8Array }>;
  cancel(): Promise<void>;
}

export interface Source {
  /** The next bytes, or `undefined` at the end. */
  read(): Promise<Uint8Array | undefined>;
  /** Called once: after the end, a failure, or the reader's cancel. */
  close(how: "done" | "failed" | "cancelled", error?: unknown): unknown;
}

/**
 * Returns a stream that reads its source only when it is itself read. With `quiet`, a failure errors the stream without
 * giving a reason.
 */
export function pullStream(source: Source, quiet = false): ReadableStream<Uint8Array> {
  let open = true;
  const close = (how: "done" | "failed" | "cancelled", error?: unknown): void => {
    if (open) Promise.try(() => source.close(how, error)).catch(ignore);
    open = false;
  };
  const underlying: Bun.UnderlyingSource<Uint8Array> = {
    async pull(controller): Promise<void> {
      try {
        const bytes = await source.read();
        if (!open) return;
        if (bytes) return controller.enqueue(bytes);
        close("done");
        controller.close();
      } catch (error) {
        if (open) controller.error(quiet ? undefined : error);
        close("failed", error);
      }
    },
    cancel: () => close("cancelled"),
  };
  return new ReadableStream(underlying, { highWaterMark: 0 });
}

/** Returns a stream of the same bytes, and tells `onClose` how it ended. */
export function observe(
  stream: ReadableStream<Uint8Array>,
  onClose: Source["close"],
  quiet = false,
): ReadableStream<Uint8Array> {
  const reader = stream.getReader();
  const source: Source = {
    read: async () => (await reader.read()).value,
    close(how, error): void {
      if (how === "cancelled") reader.cancel().catch(ignore);
      onClose(how, error);
    },
  };
  return pullStream(source, quiet);
}

export function fromIterator(iterator: AsyncIterator<Uint8Array>): ReadableStream<Uint8Array> {
  return pullStream({ read: async () => (await iterator.next()).value, close: () => iterator.return?.() });
}

export function inPieces(bytes: Uint8Array): ReadableStream<Uint8Array> {
  let rest = bytes;
  const read = async (): Promise<Uint8Array | undefined> => {
    const piece = rest.subarray(0, PIECE_BYTES);
    rest = rest.subarray(PIECE_BYTES);
    return piece.length ? piece : undefined;
  };
  return pullStream({ read, close: ignore });
}
