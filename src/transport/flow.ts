import { ignore, messageOf } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { Wakeup } from "../base/wait.ts";
import { bufferOf, streamOf } from "../event/body.ts";
import type { Lifetime } from "../event/lifetime.ts";
import { pullStream } from "../event/streams.ts";
import type { Body } from "../event/types.ts";
import { moreReadings } from "../telemetry/connections.ts";

// Each body of a flow is a run of datagrams: a 16-bit length, and then that many bytes.

const HEADER_BYTES = 2;
/** What a waiting datagram counts for beyond its bytes, so that empty ones are bounded too. */
const COST = 128;
/** No more is taken from the queue at once, since what has been taken can no longer be dropped. */
const PIECE_BYTES = 60 * 1024;
/** The receive buffer that each socket asks the kernel for, so that datagrams last through a pause of this process. */
export const RECEIVE_BUFFER_BYTES = 4 * 1024 * 1024;

export const datagrams = { flows: 0, opened: 0, read: 0, written: 0, dropped: 0, waitingBytes: 0 };

moreReadings.set("udp", () => ({
  udp_flows: { help: "UDP flows that end here.", value: datagrams.flows },
  udp_flows_opened_total: { help: "UDP flows that were opened.", value: datagrams.opened },
  udp_read_datagrams_total: { help: "Datagrams read from sockets on this host.", value: datagrams.read },
  udp_written_datagrams_total: { help: "Datagrams written to sockets on this host.", value: datagrams.written },
  udp_dropped_datagrams_total: { help: "Datagrams that this node gave up.", value: datagrams.dropped },
}));

/** One end of a UDP flow that crosses the pipe. */
export class Flow {
  /** What the socket here has received. */
  readonly body = pullStream({ read: () => this.next(), close: ignore });
  readonly counts = { read: 0, written: 0 };
  private waiting: { bytes: Uint8Array; at: number }[] = [];
  private waitingBytes = 0;
  private over = false;
  private readonly changed = new Wakeup();

  /** `send` may throw, or return false, for a datagram that the kernel did not take. */
  constructor(
    lifetime: Lifetime,
    private readonly send: (bytes: Uint8Array) => boolean,
  ) {
    datagrams.flows++;
    datagrams.opened++;
    lifetime.onEnd(() => {
      datagrams.flows--;
      this.close();
    });
  }

  push(bytes: Uint8Array): void {
    const cost = bytes.length + COST;
    const at = performance.now();
    datagrams.read++;
    this.counts.read++;
    this.dropUntil(at - LIMITS.datagramWaitMs);
    const full =
      this.waitingBytes + cost > LIMITS.flowQueueBytes || datagrams.waitingBytes + cost > LIMITS.allFlowQueuesBytes;
    if (full || this.over) return void datagrams.dropped++;
    this.waiting.push({ bytes, at });
    this.waitingBytes += cost;
    datagrams.waitingBytes += cost;
    this.changed.wake();
  }

  /** Sends out the datagrams that come from the other end of the pipe. Resolves with the reason why they have ended. */
  async deliver(body: Body): Promise<string> {
    let rest: Buffer = Buffer.alloc(0);
    try {
      for await (const piece of streamOf(body)) {
        const bytes = rest.length ? Buffer.concat([rest, piece]) : bufferOf(piece);
        let at = 0;
        while (at + HEADER_BYTES <= bytes.length) {
          const end = at + HEADER_BYTES + bytes.readUInt16BE(at);
          if (end > bytes.length) break;
          this.write(bytes.subarray(at + HEADER_BYTES, end));
          at = end;
        }
        rest = Buffer.from(bytes.subarray(at));
      }
      return "closed";
    } catch (error) {
      return messageOf(error);
    } finally {
      this.close();
    }
  }

  private write(bytes: Uint8Array): void {
    try {
      if (!this.over && this.send(bytes)) {
        this.counts.written++;
        return void datagrams.written++;
      }
    } catch {}
    datagrams.dropped++;
  }

  close(): void {
    this.over = true;
    this.dropUntil(Number.POSITIVE_INFINITY);
    this.changed.wake();
  }

  private take(count: number): Uint8Array[] {
    const taken = this.waiting.splice(0, count).map(({ bytes }) => bytes);
    const cost = taken.reduce((sum, { length }) => sum + length + COST, 0);
    this.waitingBytes -= cost;
    datagrams.waitingBytes -= cost;
    return taken;
  }

  private dropUntil(time: number): void {
    let count = 0;
    while ((this.waiting[count]?.at ?? time) < time) count++;
    if (count) datagrams.dropped += this.take(count).length;
  }

  private async next(): Promise<Uint8Array | undefined> {
    this.dropUntil(performance.now() - LIMITS.datagramWaitMs);
    while (!this.waiting.length && !this.over) await this.changed.wait();
    let count = 0;
    let size = 0;
    let at = 0;
    for (const { bytes } of this.waiting) {
      if (count && size + bytes.length > PIECE_BYTES) break;
      size += HEADER_BYTES + bytes.length;
      count++;
    }
    if (!count) return undefined;
    const piece = Buffer.allocUnsafe(size);
    for (const bytes of this.take(count)) {
      piece.set(bytes, piece.writeUInt16BE(bytes.length, at));
      at += HEADER_BYTES + bytes.length;
    }
    return piece;
  }
}
