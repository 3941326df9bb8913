import { ignore } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { Wakeup } from "../../base/wait.ts";
import { EMPTY, streamOf } from "../../event/body.ts";
import type { Message } from "../../event/types.ts";
import { noteStreamed } from "../../runtime/garbage.ts";
import { FLAG, FRAME } from "../../wire/frame.ts";
import type { Writer } from "../writer.ts";

/** The credit that a chunk uses beyond its bytes. Without it, a window of one-byte chunks would not be bounded. */
export const CHUNK_COST = 128;
const CHUNK_BYTES = 256 * 1024;

/** The bodies that come from a pipe. */
export const receivedBodies = new WeakSet<object>();

/** Sends one body as chunks, reading its source no faster than the receiver grants credit. */
export class BodySender {
  private credit: number = LIMITS.initialWindowBytes;
  private readonly changed = new Wakeup();
  private stopped = false;
  private reader: Pick<ReadableStreamDefaultReader<Uint8Array>, "cancel"> | undefined;

  constructor(
    private readonly writer: Writer,
    private readonly type: number,
    private readonly id: number,
  ) {}

  /** Resolves when the body is sent or `stop` was called. Rejects if the source fails. */
  async send({ body, trailers }: Message, onProgress?: () => void): Promise<void> {
    const reader = streamOf(body).getReader();
    this.reader = reader;
    // Only new buffers are counted as garbage for the collector. A source that uses its buffers again leaves none, and
    // what another pipe received has been counted there.
    const relayed = receivedBodies.has(body);
    const buffers = new WeakSet<ArrayBufferLike>();
    for (let piece = await reader.read(); !piece.done; piece = await reader.read()) {
      let rest = piece.value;
      if (!relayed && !buffers.has(rest.buffer)) noteStreamed(rest.length);
      if (rest.length > LIMITS.inlineBodyBytes) buffers.add(rest.buffer);
      while (rest.length && !this.stopped) {
        const size = Math.min(rest.length, CHUNK_BYTES, this.credit - CHUNK_COST);
        if (size <= 0) {
          await this.changed.wait();
          continue;
        }
        this.credit -= size + CHUNK_COST;
        await this.writer.sendChunk(this.type, this.id, rest.subarray(0, size), 0);
        rest = rest.subarray(size);
        onProgress?.();
      }
      if (this.stopped) return;
    }
    if (this.stopped) return;
    const type = this.type === FRAME.eventChunk ? FRAME.eventTrailers : FRAME.replyTrailers;
    if (trailers?.block)
      this.writer.send(type, this.id, Buffer.from(trailers.block.slice(0, LIMITS.headBytes), "latin1"));
    this.writer.send(this.type, this.id, EMPTY, FLAG.end);
  }

  grant(bytes: number): void {
    this.credit += bytes;
    this.changed.wake();
  }

  /** Frees the source. */
  stop(): void {
    this.stopped = true;
    this.changed.wake();
    this.reader?.cancel().catch(ignore);
  }
}
