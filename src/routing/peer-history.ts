import { LRUCache } from "lru-cache";
import { LIMITS } from "../base/limits.ts";
import { SERVER } from "../base/names.ts";
import { isoTime } from "../base/time.ts";
import type { Pipe } from "../pipe/pipe.ts";
import { NO_ANSWERS, type OtherServers } from "./other-servers.ts";
import type { PipeTable } from "./pipe-table.ts";

export interface Figures {
  calls: number;
  errors: number;
  /** The time taken, summed over all the calls counted. */
  ms: number;
  /** Bytes in and out are from this node's point of view, and include heartbeats. */
  bytesIn: number;
  bytesOut: number;
}

export interface PastConnection {
  readonly connectedAt: string | null;
  readonly endedAt: string | null;
  readonly address: string;
  readonly reason: string;
}

/** One peer's last hour. */
export interface History {
  /** The minutes in which a call was open, oldest first. */
  readonly minutes: (Figures & { time: number })[];
  /** Newest first. */
  readonly connections: readonly PastConnection[];
}

interface PeerRecord {
  /** A ring of minutes, which a peer has only once it has had a call. */
  ring: Float32Array | undefined;
  /** The latest minute in the ring. */
  minute: number;
  connections: readonly PastConnection[];
}

const MINUTES = 60;
const FIELDS = 5;
const SWEEP_MS = 10_000;

function thisMinute(): number {
  return Math.floor(performance.now() / 60_000);
}

/** Merges the histories that several servers have of one peer. */
function mergedHistory(parts: readonly History[]): History {
  const minutes = Map.groupBy(
    parts.flatMap((part) => part.minutes),
    ({ time }) => time,
  );
  const total = (same: History["minutes"], field: keyof Figures): number =>
    same.reduce((sum, each) => sum + each[field], 0);
  return {
    minutes: Array.from(minutes, ([time, same]) => ({
      time,
      calls: total(same, "calls"),
      errors: total(same, "errors"),
      ms: total(same, "ms"),
      bytesIn: total(same, "bytesIn"),
      bytesOut: total(same, "bytesOut"),
    })).sort((a, b) => a.time - b.time),
    connections: parts
      .flatMap((part) => part.connections)
      .sort((a, b) => String(b.endedAt).localeCompare(String(a.endedAt)))
      .slice(0, LIMITS.pastConnections),
  };
}

/**
 * Each peer's traffic by the minute, and how its last connections ended. The pipes do the counting, and this class
 * collects their counts.
 */
export class PeerHistory {
  private readonly peers = new LRUCache<string, PeerRecord>({
    maxSize: LIMITS.peersWithHistory,
    sizeCalculation: () => 1,
  });

  constructor(private readonly pipes: PipeTable) {
    setInterval(() => {
      for (const pipe of pipes.all) this.collect(pipe);
    }, SWEEP_MS).unref();
  }

  closed(pipe: Pipe, reason: string): void {
    this.collect(pipe);
    const kept = this.keptFor(this.nameOf(pipe));
    const past = {
      connectedAt: isoTime(pipe.since),
      endedAt: isoTime(Date.now()),
      address: pipe.peer.address,
      reason: reason.slice(0, 500),
    };
    kept.connections = [past, ...kept.connections].slice(0, LIMITS.pastConnections);
  }

  /** A call that found no pipe. */
  missed(name: string, ms: number): void {
    this.add(name, [1, 1, ms]);
  }

  forget(name: string): void {
    this.peers.delete(name);
  }

  of(name: string): History {
    for (const pipe of this.pipes.all) if (this.nameOf(pipe) === name) this.collect(pipe);
    const { ring, minute = 0, connections = [] } = this.peers.peek(name) ?? {};
    const minutes: History["minutes"] = [];
    for (let each = Math.max(0, thisMinute() - MINUTES + 1); ring && each <= minute; each++) {
      const [calls = 0, errors = 0, ms = 0, bytesIn = 0, bytesOut = 0] = ring.subarray((each % MINUTES) * FIELDS);
      const time = (Math.floor(Date.now() / 60_000) - thisMinute() + each) * 60_000;
      if (calls || bytesIn || bytesOut) minutes.push({ time, calls, errors, ms, bytesIn, bytesOut });
    }
    return { minutes, connections };
  }

  async acrossServers(name: string, others: OtherServers | undefined): Promise<History> {
    const { answers } = (await others?.gather<History>("history", name)) ?? NO_ANSWERS;
    return mergedHistory([this.of(name), ...answers.map(({ value }) => value)]);
  }

  private nameOf({ peer }: Pipe): string {
    return peer.role === "server" ? SERVER : peer.name;
  }

  private keptFor(name: string): PeerRecord {
    const kept = this.peers.get(name) ?? { ring: undefined, minute: thisMinute(), connections: [] };
    this.peers.set(name, kept);
    return kept;
  }

  private collect(pipe: Pipe): void {
    const { calls, bytesIn, bytesOut } = pipe.traffic;
    // An idle pipe's heartbeats are not worth a ring.
    const idle = !calls && !pipe.inflight && bytesIn + bytesOut < 4096;
    const figures = pipe.traffic.empty();
    if (!idle) this.add(this.nameOf(pipe), figures);
  }

  private add(name: string, figures: readonly number[]): void {
    const kept = this.keptFor(name);
    const now = thisMinute();
    kept.ring ??= new Float32Array(MINUTES * FIELDS);
    for (let each = Math.max(kept.minute, now - MINUTES) + 1; each <= now; each++)
      kept.ring.fill(0, (each % MINUTES) * FIELDS, ((each % MINUTES) + 1) * FIELDS);
    kept.minute = now;
    for (const [field, amount] of figures.entries()) (kept.ring[(now % MINUTES) * FIELDS + field] as number) += amount;
  }
}
