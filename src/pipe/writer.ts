import { EMPTY } from "../event/body.ts";
import type { ByteConnection } from "../transport/connection.ts";
import { type Frame, HEADER_BYTES, writeHeader } from "../wire/frame.ts";

export interface Queued extends Frame {
  /** More payload, kept apart so that a body is copied only once. */
  readonly tail: Uint8Array;
}

interface Chunk extends Queued {
  /** How many other frames were queued before this chunk. The event or reply that it belongs to is one of them. */
  readonly after: number;
  readonly taken: () => void;
}

/** What a queued frame costs beyond its bytes, so that a flood of tiny ones counts too. */
const ENTRY_BYTES = 128;
const BATCH_BYTES = 256 * 1024;
/** So many frames do not wait for the loop's turn, so that the peer can work on them while this end makes the next. */
const BATCH_FRAMES = 24;
/** A chunk of this size is written from where it is. A second write costs less than the copy. */
const UNCOPIED_BYTES = 32 * 1024;

// All writers share one buffer and one callback per loop turn, so an idle pipe holds neither.
const scratch = Buffer.allocUnsafe(4 * BATCH_BYTES);
let dirty: Writer[] = [];

function flushAll(): void {
  const writers = dirty;
  dirty = [];
  for (const writer of writers) writer.flush();
}

function sizeOf(frame: Queued): number {
  return HEADER_BYTES + frame.payload.length + frame.tail.length;
}

function copy(frame: Queued, target: Buffer, at: number): number {
  writeHeader(target, at, frame, frame.payload.length + frame.tail.length);
  target.set(frame.payload, at + HEADER_BYTES);
  if (frame.tail.length) target.set(frame.tail, at + HEADER_BYTES + frame.payload.length);
  return at + sizeOf(frame);
}

/** Queues frames and writes them once per loop turn. Chunks go last, and their streams take turns. */
export class Writer {
  /** The memory held by queued frames other than chunks. Chunks are left out because credit bounds them already. */
  unsentBytes = 0;
  /** How many of the queued frames are answers to the peer. */
  unsentAnswers = 0;
  /** Grows whenever the connection takes something. */
  written = 0;
  private frames: Queued[] = [];
  private next = 0;
  private queuedCount = 0;
  private takenCount = 0;
  private readonly chunks: Chunk[] = [];
  /**
   * A large chunk is `announced` once its header has been written, and then `borrowed` while its payload is being
   * written.
   */
  private announced: Chunk | undefined;
  private borrowed: Chunk | undefined;
  /** What the connection did not take. Bun's sockets buffer nothing. */
  private backlog: Uint8Array | undefined;
  private scheduled = false;
  /**
   * Whether the last write held only one frame. An empty queue would not show that the pipe is quiet: a busy pipe's
   * queue is empty now and then too, but its next calls are right behind.
   */
  private quiet = true;
  private state: "open" | "ending" | "closed" = "open";

  /** Without `coalesce`, every frame is a write of its own. */
  constructor(
    private readonly connection: ByteConnection,
    private readonly coalesce: boolean,
    private readonly traffic = { bytesOut: 0 },
  ) {}

  get blocked(): boolean {
    return this.backlog !== undefined;
  }

  send(type: number, id: number, payload: Uint8Array, flags = 0): void {
    this.sendHead({ type, flags, id, payload, tail: EMPTY }, false);
  }

  /**
   * Queues a frame. If it belongs to the only call (`alone`) on a quiet pipe, it has nothing to share a write with, and
   * is written without waiting for the loop's turn.
   */
  sendHead(frame: Queued, alone: boolean): void {
    if (this.state !== "open") return;
    this.frames.push(frame);
    this.queuedCount++;
    this.unsentAnswers += frame.type >> 7;
    this.unsentBytes += sizeOf(frame) + ENTRY_BYTES;
    const isBatch = this.queuedCount - this.takenCount >= BATCH_FRAMES;
    if ((isBatch || (alone && this.quiet)) && !this.backlog) this.flush();
    else this.schedule();
  }

  /**
   * Queues a chunk, and resolves once its bytes are no longer needed. A stream that awaits this has at most one chunk
   * queued, so streams get fair turns.
   */
  sendChunk(type: number, id: number, payload: Uint8Array, flags: number): Promise<void> {
    if (this.state !== "open") return Promise.resolve();
    this.schedule();
    return new Promise((taken) => {
      this.chunks.push({ type, flags, id, payload, tail: EMPTY, after: this.queuedCount, taken });
    });
  }

  /** Ends the connection once everything queued is written. */
  end(): void {
    if (this.state !== "open") return;
    this.state = "ending";
    this.schedule();
  }

  close(): void {
    this.state = "closed";
    this.frames = [];
    this.next = this.unsentBytes = 0;
    this.backlog = undefined;
    for (const chunk of [this.announced, this.borrowed, ...this.chunks.splice(0)]) chunk?.taken();
    this.announced = this.borrowed = undefined;
  }

  /** Writes what is queued. It is also called when the connection has room again. */
  flush(): void {
    this.scheduled = false;
    if (this.queuedCount > this.takenCount) this.quiet = this.queuedCount - this.takenCount === 1;
    if (this.backlog && !this.write(this.backlog, false)) return;
    for (let batch = this.take(); batch; batch = this.take()) {
      if (!this.write(batch, batch.buffer === scratch.buffer)) return;
    }
    if (this.state !== "ending") return;
    this.close();
    this.connection.end();
  }

  private schedule(): void {
    if (this.scheduled || this.backlog) return;
    this.scheduled = true;
    if (dirty.push(this) === 1) setImmediate(flushAll);
  }

  private write(bytes: Uint8Array, shared: boolean): boolean {
    const taken = Math.max(0, this.connection.write(bytes));
    this.written += taken;
    this.traffic.bytesOut += taken;
    if (this.state === "closed") return false;
    if (taken === bytes.length) this.backlog = undefined;
    else this.backlog = shared ? Buffer.from(bytes.subarray(taken)) : bytes.subarray(taken);
    return !this.backlog;
  }

  private take(): Uint8Array | undefined {
    this.borrowed?.taken();
    this.borrowed = this.announced;
    this.announced = undefined;
    if (this.borrowed) return this.borrowed.payload;
    let size = 0;
    for (let frame = this.frames[this.next]; frame && size < BATCH_BYTES; frame = this.frames[this.next]) {
      if (this.coalesce) {
        size = copy(this.shift(frame), scratch, size);
        continue;
      }
      const alone = Buffer.allocUnsafe(sizeOf(frame));
      copy(this.shift(frame), alone, 0);
      return alone;
    }
    // At least one chunk is added even to a full batch, so that a run of small calls cannot starve the streams.
    for (let chunk = this.chunks[0]; chunk && chunk.after <= this.takenCount; chunk = this.chunks[0]) {
      this.chunks.shift();
      if (chunk.payload.length >= UNCOPIED_BYTES) {
        this.announced = chunk;
        writeHeader(scratch, size, chunk, chunk.payload.length);
        return scratch.subarray(0, size + HEADER_BYTES);
      }
      size = copy(chunk, scratch, size);
      chunk.taken();
      if (size >= BATCH_BYTES) break;
    }
    return size ? scratch.subarray(0, size) : undefined;
  }

  private shift(frame: Queued): Queued {
    this.unsentBytes -= sizeOf(frame) + ENTRY_BYTES;
    this.unsentAnswers -= frame.type >> 7;
    this.takenCount++;
    if (++this.next * 2 >= this.frames.length && (this.next === this.frames.length || this.next > 64)) {
      if (this.next === 1) this.frames.pop();
      else this.frames = this.frames.slice(this.next);
      this.next = 0;
    }
    return frame;
  }
}
