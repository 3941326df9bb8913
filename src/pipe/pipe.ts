import { messageOf } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import type { Peer } from "../base/names.ts";
import type { CallKind } from "../event/body.ts";
import type { BufferBudget } from "../event/buffer-budget.ts";
import type { Lifetime } from "../event/lifetime.ts";
import type { ScheduleStatus } from "../event/schedule-status.ts";
import type { PipeEvent, Reply, Route } from "../event/types.ts";
import type { ByteConnection, Sink } from "../transport/connection.ts";
import type { PeerCertificate } from "../transport/tls/certificate.ts";
import { protocol1 } from "../wire/codec.ts";
import { FRAME, type Frame, FrameDecoder, ProtocolError } from "../wire/frame.ts";
import { BRISK_MS, type Heartbeats, type Watched } from "./heartbeats.ts";
import type { IdlePace } from "./idle-pace.ts";
import { type PipeTimes, QuietWatch } from "./quiet-watch.ts";
import { Traffic } from "./traffic.ts";
import { Writer } from "./writer.ts";

/** Why a pipe ended or was not allowed to start. `code` is for programs: see go-away in docs/protocol.md. */
export interface CloseReason {
  readonly code: string;
  readonly reason: string;
}

/** What a pipe tells the node that holds it. `closed` comes once, whether or not `opened` did. */
export interface PipeOwner {
  /** Returns the route that serves the pipe's incoming events. */
  opened(pipe: Pipe): Route;
  /** One side is going away: calls in flight finish, and new ones should take another pipe. */
  draining(pipe: Pipe): void;
  closed(pipe: Pipe, why: CloseReason): void;
  heartbeat?(roundTripMs: number): void;
}

/** Chooses among a pipe's calls. `kind` is `connection` for a TCP connection or an upgrade. */
export type CallFilter = (lifetime: Lifetime, kind: CallKind) => boolean;

export interface PipeOptions {
  readonly connection: ByteConnection;
  readonly owner: PipeOwner;
  readonly peer: Peer;
  /** Absent between servers, where NATS vouches for the peer. */
  readonly certificate?: PeerCertificate;
  /** This end dialled, so it says hello and keeps the beat. */
  readonly dialled: boolean;
  readonly heartbeats: Heartbeats;
  readonly buffers: BufferBudget;
  /** The delay to allow for on a link through other processes, each of which may have to wait for a core. */
  readonly jitterMs?: number;
  /** The digest of this client's offers, for its hello. */
  readonly offers?: () => string;
  /** Only check that the server would accept this client. */
  readonly probe?: boolean;
  /** On a client that has been given a heartbeat of its own. */
  readonly pace?: IdlePace | undefined;
  /** On a server: the longest pause between heartbeats that this client may have, if it has a bound of its own. */
  readonly longestPauseOf?: ((name: string) => number | undefined) | undefined;
}

const HEARTBEAT = protocol1.Heartbeat.encode({ version: 1 }).finish();
/** A 0.2 peer numbers its own frames from here up, and takes a frame with one of its ids for the reply. */
export const FIRST_FOREIGN_ID = 1_000_000_000;
const ROUND_TRIP_REFRESH_MS = 60_000;

/** One connection: framing, heartbeats and closing. Its two subclasses hold all that differs between the protocols. */
export abstract class Pipe implements Watched {
  abstract readonly protocol: 1 | 2;
  readonly peer: Peer;
  readonly certificate: PeerCertificate | undefined;
  readonly since = Date.now();
  state: "greeting" | "open" | "draining" | "closed" = "greeting";
  peerVersion = "";
  /** The level that the peer gave in its hello. */
  peerLevel = 0;
  /** The version that is installed on the peer, if it is running another version from an upgrade. */
  peerInstalled = "";
  /** Whether another live host has the same name as the peer. */
  duplicated = false;
  peerOffers = "";
  /** The faults that a client has last reported about itself. */
  peerFaults: readonly string[] | undefined;
  /** On a server: how the client has said that its schedules stand. */
  peerSchedules: readonly ScheduleStatus[] | undefined;
  roundTripMs: number | undefined;
  readonly writer: Writer;
  readonly traffic = new Traffic();
  protected readonly decoder: FrameDecoder;
  private lastId = 0;
  private heardAt: number;
  private beatAt: number;
  private wroteAt: number;
  private written = 0;
  private beat: { id: number; sentAt: number } | undefined;
  private beatsHeard = 0;
  private probeDeadline: number | undefined;
  private intervalMs: number;
  private quiet: QuietWatch | undefined;

  constructor(
    protected readonly options: PipeOptions,
    coalesce: boolean,
    maxPayload: number,
  ) {
    this.peer = options.peer;
    this.certificate = options.certificate;
    this.writer = new Writer(options.connection, coalesce, this.traffic);
    this.decoder = new FrameDecoder(maxPayload, (frame) => this.dispatch(frame));
    this.heardAt = this.beatAt = this.wroteAt = options.heartbeats.now;
    this.intervalMs = options.heartbeats.intervalMs;
    options.heartbeats.add(this);
  }

  /** Calls in flight, both ways. */
  abstract get inflight(): number;
  /** Returns the lifetimes of the calls in flight. */
  abstract lifetimes(): Lifetime[];
  /** Fails the chosen calls in flight, as if the pipe were lost for them. Returns how many it failed. */
  abstract cut(which: CallFilter, reason: string): number;
  /** Begins the greeting. */
  abstract start(): void;
  /** Sends an event to the peer. This method is what makes a pipe a route. */
  abstract call(event: PipeEvent): Promise<Reply>;
  /** Closes once the calls in flight have finished. */
  abstract drain(reason: string): void;
  protected abstract onFrame(frame: Frame): void;
  /** Fails the calls in flight. */
  protected abstract abandon(reason: string): void;
  protected abstract get mayBeat(): boolean;

  receive(bytes: Uint8Array): void {
    if (this.state === "closed") return;
    this.heardAt = this.options.heartbeats.now;
    this.probeDeadline = undefined;
    this.quiet?.heard();
    this.traffic.bytesIn += bytes.length;
    try {
      this.decoder.push(bytes);
      const { unsentBytes, unsentAnswers, blocked } = this.writer;
      if (
        unsentBytes > LIMITS.unsentBytes + this.options.buffers.maxBody ||
        (blocked && unsentAnswers > LIMITS.unsentAnswers)
      ) {
        throw new ProtocolError("it does not read what it asks for");
      }
    } catch (error) {
      this.dismiss({ code: "protocol", reason: messageOf(error) });
    }
  }

  /** Closes now, telling the peer why if the protocol can. */
  dismiss(why: CloseReason): void {
    this.close(why);
  }

  /** Closes the pipe. With `flush`, what is queued still goes out, for at most as long as a peer may be silent. */
  close(why: CloseReason, flush = false): void {
    if (this.state === "closed") return;
    this.state = "closed";
    this.options.heartbeats.delete(this);
    if (why.code === "silent" || why.code === "lost") this.quiet?.lost();
    this.abandon(why.reason);
    if (flush) {
      this.writer.end();
      setTimeout(() => this.terminate(), this.options.heartbeats.answerMs).unref();
    } else this.terminate();
    this.options.owner.closed(this, why);
  }

  /** Sends a heartbeat now, and closes the pipe soon unless the peer answers. */
  probe(): void {
    if (!this.mayBeat || this.probeDeadline !== undefined) return;
    const { now, answerMs } = this.options.heartbeats;
    // Behind a transfer the heartbeat may wait a long time, so with calls in flight the pipe's usual timeout applies.
    const patience = this.inflight ? answerMs : Math.max(2000, 4 * (this.roundTripMs ?? 0));
    this.probeDeadline = now + patience;
    this.sendHeartbeat();
  }

  /** How long ago anything last came from the peer. */
  get silentMs(): number {
    return this.options.heartbeats.now - this.heardAt;
  }

  tick(now: number): void {
    const { silenceMs, tickMs, timeoutMs } = this.options.heartbeats;
    const { intervalMs } = this;
    if (this.writer.written !== this.written) this.wroteAt = now;
    this.written = this.writer.written;
    this.beatsHeard = Math.max(0, this.beatsHeard - (LIMITS.heartbeatsPerSecond * tickMs) / 1000);
    if (now - this.heardAt >= this.patienceMs) {
      this.close({ code: "silent", reason: `nothing was heard for ${this.patienceMs / 1000} s` });
    } else if (this.probeDeadline !== undefined && now >= this.probeDeadline) {
      this.close({ code: "silent", reason: "it was silent when a newer pipe with its name arrived" });
    } else if (this.writer.blocked && now - this.wroteAt >= 6 * silenceMs) {
      this.close({ code: "protocol", reason: `it has read nothing for ${(6 * silenceMs) / 1000} s` });
    } else if (this.quiet) {
      const verdict = this.quiet.verdict(this.times);
      if (verdict === "dead") this.close({ code: "silent", reason: `nothing was heard for ${timeoutMs / 1000} s` });
      else if (verdict === "beat") this.sendHeartbeat();
    } else if (this.mayBeat && now - this.beatAt >= intervalMs) {
      // The dialler keeps the beat. The other end joins in only when one direction has been quiet for longer.
      const quiet = now - Math.min(this.heardAt, this.wroteAt) > intervalMs + tickMs;
      if (this.options.dialled || quiet || now - this.beatAt >= ROUND_TRIP_REFRESH_MS) this.sendHeartbeat();
    }
  }

  /** The next id that `inUse` does not hold. */
  nextId(inUse?: { has(id: number): boolean }): number {
    do this.lastId = (this.lastId % (FIRST_FOREIGN_ID - 1)) + 1;
    while (inUse?.has(this.lastId));
    return this.lastId;
  }

  /** The pause between heartbeats, if the client has chosen it. The client may take that long to notice a dead pipe. */
  get quietMs(): number | undefined {
    return this.quiet?.grantedMs;
  }

  /** How long the peer may be silent. */
  protected get patienceMs(): number {
    const { heartbeats } = this.options;
    return this.quiet ? this.quiet.grantedMs + heartbeats.timeoutMs : heartbeats.silenceAt(this.intervalMs);
  }

  /** The two ends have agreed on this pause between heartbeats. A server's own still holds where it is as long. */
  protected useHeartbeat(ms: number): void {
    const { heartbeats, dialled, pace } = this.options;
    if (!dialled && ms <= Math.min(this.intervalMs, BRISK_MS)) return;
    this.intervalMs = ms;
    this.quiet = new QuietWatch(heartbeats, ms, pace);
  }

  /** Call it when something has been sent that the peer must answer. */
  protected expectAnswer(isHeartbeat = false): void {
    this.quiet?.asks(this.times, isHeartbeat);
  }

  private get times(): PipeTimes {
    return { heardAt: this.heardAt, wroteAt: this.wroteAt, isMidFrame: this.decoder.isMidFrame };
  }

  protected sendHeartbeat(): void {
    this.beatAt = this.options.heartbeats.now;
    this.expectAnswer(true);
    this.beat = { id: this.nextId(), sentAt: performance.now() };
    this.writer.send(FRAME.heartbeat, this.beat.id, HEARTBEAT);
  }

  protected measured(roundTripMs: number): void {
    this.roundTripMs = roundTripMs;
  }

  private terminate(): void {
    this.writer.close();
    this.options.connection.terminate();
  }

  private dispatch(frame: Frame): void {
    if (this.state === "closed") return;
    if (frame.type === FRAME.heartbeat) {
      if (++this.beatsHeard > 5 * LIMITS.heartbeatsPerSecond) throw new ProtocolError("it floods heartbeats");
      this.writer.send(FRAME.heartbeatReply, frame.id, HEARTBEAT);
    } else if (frame.type === FRAME.heartbeatReply && frame.id === this.beat?.id) {
      const roundTripMs = performance.now() - this.beat.sentAt;
      this.beat = undefined;
      this.measured(roundTripMs);
      this.options.owner.heartbeat?.(roundTripMs);
    }
    this.onFrame(frame);
  }
}

export function sinkOf(pipe: Pipe): Sink {
  return {
    receive: (bytes) => pipe.receive(bytes),
    writable: () => pipe.writer.flush(),
    lost: (reason) => pipe.close({ code: "lost", reason }),
  };
}
