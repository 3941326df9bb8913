import { LIMITS } from "../../base/limits.ts";
import { noteStreamed } from "../../runtime/garbage.ts";
import { FLAG, type Frame, ProtocolError } from "../../wire/frame.ts";
import { CHUNK_COST, receivedBodies } from "./body-sender.ts";
import type { Throughput } from "./throughput.ts";

/** What the streams of one pipe share. */
export interface WindowPool {
  /** Bytes by which windows may still grow. */
  free: number;
  readonly throughput: Throughput;
  /** Counts the calls that have finished on the pipe. */
  finished: number;
  /** The quickest answer yet to a heartbeat or a call: the link's own round trip, without queues. */
  shortestTripMs: number;
  /** The delay that the link may add to its round trip under load, even when this pipe has queued nothing. */
  readonly jitterMs: number;
}

export interface ReceiverHooks {
  grant(bytes: number): void;
  /** The reader gave up. */
  cancel(): void;
}

/**
 * The time allowed for the two event loops that a grant passes through, however short the link is. The data that this
 * lets in queues ahead of other calls, so less is allowed for a while after another call has finished.
 */
const SLACK_MS = { alone: 2, shared: 0.1 };
const SHARED_FOR_MS = 100;
const SHORT_BYTES = 1024 * 1024;
/** How long other calls may have to wait behind short bodies, which get their credit up front. */
const SHORT_QUEUE_MS = 50;
const LONGEST_TRIP_MS = 1000;

/**
 * Turns chunks into a stream, and grants credit as that stream is read. The window follows the link: it grows
 * while the sender would otherwise wait, and shrinks when data only queues up ahead of other calls.
 */
export class BodyReceiver {
  readonly stream: ReadableStream<Uint8Array>;
  private controller!: ReadableStreamDefaultController<Uint8Array>;
  private readonly chunks: { bytes: Uint8Array; cost: number }[] = [];
  private window: number = LIMITS.initialWindowBytes;
  private credit: number = LIMITS.initialWindowBytes;
  /** Credit that the reader has freed and the sender has not been told of. Negative while the window shrinks. */
  private owed = 0;
  private received = 0;
  /** The cost of the chunk that the reader has. It is credited when the reader asks for the next. */
  private lent = 0;
  private roundBytes = 0;
  private roundStart = performance.now();
  private others = { finished: 0, at: Number.NEGATIVE_INFINITY };
  private wanted = false;
  private unread = true;
  private state: "open" | "complete" | "finished" = "open";

  constructor(
    private readonly pool: WindowPool,
    private readonly length: number | undefined,
    private readonly hooks: ReceiverHooks,
  ) {
    this.others.finished = pool.finished;
    const source: Bun.UnderlyingSource<Uint8Array> = {
      start: (controller) => {
        this.controller = controller;
      },
      pull: () => {
        this.wanted = true;
        if (this.unread) this.openWindow();
        else if (this.state === "open") this.consumed(this.lent);
        this.lent = 0;
        this.deliver();
      },
      cancel: () => {
        this.finish();
        hooks.cancel();
      },
    };
    this.stream = new ReadableStream(source, { highWaterMark: 0 });
    receivedBodies.add(this.stream);
  }

  /** Returns true at the end of the body. Throws `ProtocolError` if the sender ignores its credit. */
  push({ payload, flags, more }: Frame): boolean {
    if (this.state !== "open") return true;
    this.received += payload.length;
    noteStreamed(payload.length);
    this.pool.throughput.add(payload.length);
    const cost = payload.length && payload.length + (more ? 0 : CHUNK_COST);
    this.credit -= cost;
    if (this.credit < 0) throw new ProtocolError("it sent more of a body than it had credit for");
    const last = !more && (flags & FLAG.end) !== 0;
    if (this.length !== undefined && (last ? this.received !== this.length : this.received > this.length)) {
      this.fail(new Error(`The body was announced as ${this.length} bytes, but ${this.received} arrived.`));
      this.hooks.cancel();
      return true;
    }
    // A small view would keep the whole of a large read alive for as long as the reader stalls.
    const pinning = !this.wanted && payload.length * 8 < payload.buffer.byteLength;
    if (payload.length) this.chunks.push({ bytes: pinning ? new Uint8Array(payload) : payload, cost });
    if (last) this.state = "complete";
    this.deliver();
    return last;
  }

  /** Fails the stream. A body that has arrived whole stays readable, unless its call is over too (`evenIfComplete`). */
  fail(error: Error, evenIfComplete = false): void {
    if (this.state === "finished" || (this.state === "complete" && !evenIfComplete)) return;
    this.finish();
    this.controller.error(error);
  }

  private finish(): void {
    this.state = "finished";
    this.chunks.length = 0;
    this.resize(LIMITS.initialWindowBytes);
  }

  /**
   * A short body would be over before its window could grow. So as soon as it is being read, it gets as much credit as
   * the link can carry.
   */
  private openWindow(): void {
    const { length = Number.POSITIVE_INFINITY, window } = this;
    this.unread = false;
    if (this.state !== "open" || length > SHORT_BYTES || length <= window) return;
    const { free, throughput } = this.pool;
    const carried = throughput.bytesPerMs * SHORT_QUEUE_MS - (LIMITS.pipeWindowBytes - free);
    this.resize(Math.min(length + 32 * CHUNK_COST, window + Math.floor(Math.max(0, Math.min(free / 2, carried)))));
    if (this.owed > 0) this.grantOwed();
  }

  private grantOwed(): void {
    this.credit += this.owed;
    this.hooks.grant(this.owed);
    this.owed = 0;
  }

  private deliver(): void {
    const chunk = this.wanted ? this.chunks.shift() : undefined;
    if (chunk) {
      this.wanted = false;
      this.lent = chunk.cost;
      this.controller.enqueue(chunk.bytes);
    }
    if (this.state !== "complete" || this.chunks.length) return;
    this.finish();
    this.controller.close();
  }

  private consumed(bytes: number): void {
    this.owed += bytes;
    this.roundBytes += bytes;
    if (this.roundBytes >= this.window) this.tune();
    if (this.owed >= this.window / 4) this.grantOwed();
  }

  private tune(): void {
    const now = performance.now();
    const msPerWindow = ((now - this.roundStart) * this.window) / this.roundBytes;
    const { finished } = this.pool;
    if (finished !== this.others.finished) this.others = { finished, at: now };
    const enough =
      2 * Math.min(this.pool.shortestTripMs, LONGEST_TRIP_MS) +
      this.pool.jitterMs +
      SLACK_MS[now - this.others.at < SHARED_FOR_MS ? "shared" : "alone"];
    if (msPerWindow < enough) {
      // A window grows by at most half of what is free, so that stalled readers cannot take the whole pool from later
      // streams.
      this.resize(Math.min(this.window * 2, this.window + Math.floor(this.pool.free / 2), LIMITS.maxWindowBytes));
    } else if (msPerWindow > 2.5 * enough && this.owed >= 0) {
      this.resize(Math.max(Math.floor(this.window / 2), LIMITS.initialWindowBytes));
    }
    this.roundStart = now;
    this.roundBytes = 0;
  }

  private resize(window: number): void {
    this.pool.free -= window - this.window;
    this.owed += window - this.window;
    this.window = window;
  }
}
