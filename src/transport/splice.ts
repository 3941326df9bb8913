import { ignore, messageOf } from "../base/errors.ts";
import { Wakeup } from "../base/wait.ts";
import { EMPTY, streamOf } from "../event/body.ts";
import { RecordReader, toRecord } from "../event/half-close.ts";
import { type BodyReader, pullStream } from "../event/streams.ts";
import type { Body, PipeEvent } from "../event/types.ts";
import { connections } from "../telemetry/connections.ts";
import { log } from "../telemetry/log.ts";
import type { DuplexSocket, SocketReader } from "./stream-socket.ts";

/** With this much read and not yet sent on, the socket is made to wait. */
const UNSENT_BYTES = 64 * 1024;
/**
 * The outcome of an upgrade that was declined. The event's body must not fail then, since that would cancel the reply
 * that declined it.
 */
const DECLINED = "declined";

/** One end of a connection that crosses the pipe: a socket here, and two bodies. Anything but a clean end is a reset. */
export class Splice implements SocketReader {
  /**
   * The bytes read from the socket. At the service's end they are put in records, and at the visitor's end they go as
   * they are.
   */
  readonly body = pullStream({ read: () => this.next(), close: ignore });
  private readonly unsent: Uint8Array[] = [];
  private unsentBytes = 0;
  private readonly bytes = { read: 0, written: 0 };
  private readonly started = performance.now();
  private reading = true;
  private writing = true;
  private outcome: string | undefined;
  private call: (Pick<PipeEvent, "id" | "lifetime"> & { what: string; address: string | undefined }) | undefined;
  private source: BodyReader | undefined;
  private readonly changed = new Wakeup();

  constructor(
    private readonly socket: DuplexSocket,
    private readonly end: "service" | "visitor",
    early: Uint8Array = EMPTY,
  ) {
    socket.reader = this;
    socket.keepAlive();
    socket.resume();
    if (early.length) this.data(early);
  }

  /** Ties the connection to its call, so that when either is over, so is the other. */
  follow({ id, lifetime }: PipeEvent, what: string, address?: string): void {
    this.call = { id, lifetime, what, address };
    // A call that has timed out has a reply on its way, which the owner acts on.
    lifetime.onEnd((ending) => (ending === "timeout" && !this.source) || this.closed("the call is over"));
    if (this.outcome && this.end === "visitor") lifetime.end("cancelled");
  }

  /**
   * Writes what comes from the other end of the pipe to the socket. It is called once the connection is established.
   */
  async open(body: Body): Promise<void> {
    const source = streamOf(body).getReader();
    if (this.outcome) return source.cancel().catch(ignore);
    this.source = source;
    connections.open++;
    connections.opened++;
    const records = this.end === "visitor" ? new RecordReader() : undefined;
    try {
      for (let piece = await source.read(); !piece.done && !this.outcome; piece = await source.read()) {
        for (const bytes of records?.read(piece.value) ?? [piece.value]) {
          if (!(await this.socket.write(bytes))) throw new Error("the connection was reset");
          this.bytes.written += bytes.length;
          connections.written += bytes.length;
        }
        if (records?.closed) this.shutdown();
      }
      if (records && (!records.closed || this.reading)) throw new Error("it was cut short");
      this.shutdown();
      if (records) this.finish("closed");
    } catch (error) {
      this.closed(messageOf(error));
    }
  }

  /** Declares that the connection will not open, and leaves the socket to its owner. */
  abandon(): void {
    this.outcome ??= DECLINED;
  }

  data(bytes: Uint8Array): void {
    if (this.outcome) return;
    this.bytes.read += bytes.length;
    connections.read += bytes.length;
    this.unsent.push(...(this.end === "service" ? toRecord(bytes) : [bytes]));
    // A sender of single bytes must not be able to make the list long.
    this.unsentBytes += bytes.length + 128;
    if (this.unsentBytes > UNSENT_BYTES) this.socket.pause();
    this.changed.wake();
  }

  ended(): void {
    if (this.reading && this.end === "service") this.unsent.push(...toRecord(EMPTY));
    this.reading = false;
    this.changed.wake();
  }

  closed(cause: string): void {
    this.finish(`reset: ${cause}`);
  }

  private shutdown(): void {
    if (this.writing && !this.outcome) this.socket.shutdown();
    this.writing = false;
    this.changed.wake();
  }

  private async next(): Promise<Uint8Array | undefined> {
    for (;;) {
      const piece = this.unsent.shift();
      if (!this.unsent.length && !this.outcome) {
        this.unsentBytes = 0;
        this.socket.resume();
      }
      if (piece) return piece;
      if (this.outcome && this.outcome !== DECLINED) throw new Error(`The connection was ${this.outcome}.`);
      if (!this.reading && this.end === "visitor") return undefined;
      if (!this.reading && !this.writing) return void this.finish("closed");
      await this.changed.wait();
    }
  }

  private finish(outcome: string): void {
    if (this.outcome) return;
    const { call, source } = this;
    this.outcome = outcome;
    if (outcome === "closed") this.socket.close();
    else this.socket.reset();
    this.changed.wake();
    if (this.end === "visitor") call?.lifetime.end(outcome === "closed" ? "done" : "cancelled");
    if (!source) return;
    source.cancel().catch(ignore);
    connections.open--;
    const ms = Math.round(performance.now() - this.started);
    log.access("connection", { id: call?.id, address: call?.address, to: call?.what, ...this.bytes, ms, end: outcome });
  }
}
