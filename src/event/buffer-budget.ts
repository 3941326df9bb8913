import { LIMITS } from "../base/limits.ts";
import type { Peer } from "../base/names.ts";
import { noteFreed } from "../runtime/garbage.ts";
import { Refused } from "./failure.ts";
import type { Lifetime } from "./lifetime.ts";

/** A buffered body counts against its owner's share of the budget. The owner is a client's name, or one of these. */
export const OWNERS = { front: " front", server: " server", outbox: " outbox", replies: " replies" } as const;

export function ownerOf(peer: Peer | undefined): string {
  return !peer ? OWNERS.front : peer.role === "server" ? OWNERS.server : peer.name;
}

/** While others wait, a body that is being read must grow by this much in this time, or give up its room. */
const STALL = { bytes: 64 * 1024, ms: 3000 };

/** Room in the budget, which is given back when its last user releases it. */
export class Reservation {
  /** This is set while the body is still being read. It says how much has come, and gives a way to abandon the body. */
  reading: { received: number; judged?: number; abandon(): void } | undefined;
  private users = 1;

  constructor(
    private readonly budget: BufferBudget,
    readonly owner: string,
    public bytes: number,
  ) {}

  retain(): this {
    this.users++;
    return this;
  }

  readonly release = (): void => {
    if (--this.users === 0) this.resize(0);
  };

  /** Records that the body has been read whole, and changes its room to this size. */
  resize(bytes: number): void {
    const change = bytes - this.bytes;
    this.bytes = bytes;
    this.reading = undefined;
    this.budget.adjust(this, change);
  }
}

interface Waiter {
  readonly bytes: number;
  grant(reservation: Reservation | undefined): void;
}

/**
 * The memory for whole bodies from all sources, as `--max-buffered` sets it. A body takes all its room before it is
 * read, so half-read bodies never wait for each other. An owner must leave as much free as it holds, so no owner can
 * take it all.
 */
export class BufferBudget {
  readonly limit: number;
  /** The largest size of one body. */
  readonly maxBody: number;
  /** How long a sender waits for room. */
  readonly waitMs: number;
  used = 0;
  waiting = 0;
  private readonly reservations = new Set<Reservation>();
  private readonly byOwner = new Map<string, number>();
  private readonly queues = new Map<string, Set<Waiter>>();
  private judge: Timer | undefined;

  constructor({ maxBuffered, maxBody, wait }: Record<"maxBuffered" | "maxBody" | "wait", number>) {
    this.limit = maxBuffered;
    this.maxBody = maxBody;
    this.waitMs = wait * 1000;
  }

  /** Counts memory that is already in use, so it never waits and may overdraw the budget. */
  charge(owner: string, bytes: number): Reservation {
    const reservation = new Reservation(this, owner, bytes);
    this.adjust(reservation, bytes);
    return reservation;
  }

  hasRoom(owner: string, bytes: number): boolean {
    return !this.queues.has(owner) && this.fits(owner, bytes);
  }

  /**
   * Waits for room. Resolves with `undefined` if the lifetime ends or `waitMs` passes first, or if too many are
   * waiting.
   */
  reserve(
    owner: string,
    bytes: number,
    lifetime: Lifetime | undefined,
    waitMs: number,
  ): Promise<Reservation | undefined> {
    if (this.hasRoom(owner, bytes)) return Promise.resolve(this.charge(owner, bytes));
    if (this.waiting >= LIMITS.waitingCalls) return Promise.resolve(undefined);
    return new Promise((resolve) => {
      const queue = this.queues.get(owner) ?? new Set<Waiter>();
      const giveUp = (): void => {
        waiter.grant(undefined);
        this.serve();
      };
      const timer = Number.isFinite(waitMs) ? setTimeout(giveUp, waitMs) : undefined;
      const waiter: Waiter = {
        bytes,
        grant: (reservation) => {
          if (!queue.delete(waiter)) return;
          if (!queue.size) this.queues.delete(owner);
          clearTimeout(timer);
          this.waiting--;
          resolve(reservation);
        },
      };
      this.queues.set(owner, queue.add(waiter));
      this.waiting++;
      this.judge ??= setTimeout(() => this.evictStalled(), 0);
      lifetime?.onEnd(giveUp);
    });
  }

  /**
   * Returns how long a call may wait for room. The wait stops a little short of the call's deadline, so that its caller
   * hears that the call was not sent.
   */
  patienceFor(lifetime: Lifetime): number {
    return Math.min(this.waitMs, 0.9 * lifetime.remainingMs);
  }

  adjust(reservation: Reservation, change: number): void {
    const held = (this.byOwner.get(reservation.owner) ?? 0) + change;
    if (held) this.byOwner.set(reservation.owner, held);
    else this.byOwner.delete(reservation.owner);
    if (reservation.bytes) this.reservations.add(reservation);
    else this.reservations.delete(reservation);
    this.used += change;
    if (change >= 0) return;
    if (reservation.bytes === 0 && -change > LARGE_BYTES) noteFreed(-change);
    this.serve();
  }

  private fits(owner: string, bytes: number): boolean {
    const held = this.byOwner.get(owner) ?? 0;
    const left = this.limit - this.used - bytes;
    // One reply may always be read, since the requests that fill the budget may be waiting for it.
    return held ? left >= held + bytes : left >= 0 || owner === OWNERS.replies;
  }

  /** Gives room to the waiters that now fit. The owner that holds least goes first. */
  private serve(): void {
    for (let served = true; served && this.waiting; ) {
      const heads = Array.from(this.queues, ([owner, [waiter]]) => ({ owner, waiter: waiter as Waiter }));
      const held = ({ owner }: { owner: string }): number => this.byOwner.get(owner) ?? 0;
      const [next] = heads
        .filter(({ owner, waiter }) => this.fits(owner, waiter.bytes))
        .sort((a, b) => held(a) - held(b));
      next?.waiter.grant(this.charge(next.owner, next.waiter.bytes));
      served = next !== undefined;
      // The owner that was served goes to the back, so that owners who hold the same amount take turns.
      const rest = next && this.queues.get(next.owner);
      if (rest && this.queues.delete(next.owner)) this.queues.set(next.owner, rest);
    }
  }

  private evictStalled(): void {
    for (const { reading } of [...this.reservations]) {
      if (!reading) continue;
      const stalled = reading.judged !== undefined && reading.received - reading.judged < STALL.bytes;
      reading.judged = this.waiting ? reading.received : undefined;
      if (stalled && this.waiting) reading.abandon();
    }
    this.judge = this.waiting ? setTimeout(() => this.evictStalled(), STALL.ms) : undefined;
  }
}

/** The garbage collector frees bodies up to this size while they are young, and needs no prompting to do so. */
export const LARGE_BYTES = 1024 * 1024;

export function noRoom(): Refused {
  return new Refused("Busy", "There is no room for another buffered body (--max-buffered). Try again later.");
}
