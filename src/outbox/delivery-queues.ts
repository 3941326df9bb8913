import { type BackoffPolicy, backoffMs } from "../base/backoff.ts";
import { ignore, messageOf } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { SERVER } from "../base/names.ts";
import { ANY_OF } from "../base/selector.ts";
import { pause } from "../base/slices.ts";
import { Wakeup } from "../base/wait.ts";
import type { Settings } from "../config/table.ts";
import { EMPTY } from "../event/body.ts";
import { type BufferBudget, noRoom, OWNERS } from "../event/buffer-budget.ts";
import { FRONT, holderOf } from "../event/callers.ts";
import { Refused, refusal } from "../event/failure.ts";
import type { Route } from "../event/types.ts";
import type { Whole } from "../event/whole-body.ts";
import { Batches } from "./batches.ts";
import { Courier, type Destinations, logTrouble } from "./courier.ts";
import type { Row } from "./schema.ts";
import type { Store } from "./store.ts";
import { DeliveryWindow } from "./window.ts";

/** `waiting` means that the event waits for a place in a job's batch, or to be released. */
type StepResult = "finished" | "absent" | "waiting" | "again";

interface TargetQueue {
  woken: boolean;
  readonly changed: Wakeup;
  readonly window: DeliveryWindow;
}

/** How often an absent target is asked about. A server hears when its clients arrive, and a client does not. */
const POLL_MS = { server: 10_000, client: 1000 };
const UNPAUSED_QUEUES = 50;
const NAMED_CLIENTS = 10;
const RETRY: BackoffPolicy = { firstMs: 50, longestMs: 5000 };

/** Delivers the queued events: for each target one at a time and in order, and all targets side by side. */
export class DeliveryQueues {
  private readonly queues = new Map<string, TargetQueue>();
  private readonly bodies = new Map<number, { loaded: Promise<Whole>; users: number }>();
  /** The targets with `any:`. Their queues are woken whenever any client arrives. */
  private readonly open = new Set<string>();
  readonly courier: Courier;
  readonly batches: Batches;
  private stopped = false;

  constructor(
    private readonly store: Store,
    route: Route,
    private readonly destinations: Destinations,
    private readonly settings: Pick<Settings, "role" | "outboxAttempts">,
    private readonly buffers: BufferBudget,
  ) {
    this.courier = new Courier(store, route, destinations, settings, buffers);
    this.batches = new Batches(store.jobs, (target) => this.wake([target]));
    for (const target of store.queues()) this.start(target);
  }

  /** Starts this target's queue, unless it is running, because there may be a new event in it. */
  start(target: string): void {
    if (this.queues.has(target)) return;
    const queue: TargetQueue = {
      woken: false,
      changed: new Wakeup(),
      window: new DeliveryWindow(this.store, this.settings.outboxAttempts),
    };
    this.queues.set(target, queue);
    if (target.startsWith(ANY_OF)) this.open.add(target);
    void this.drive(target, queue);
  }

  /** Wakes the queues of these targets, which may have become reachable. */
  wake(targets: Iterable<string> = this.queues.keys()): void {
    for (const target of [...targets, ...this.open]) {
      const queue = this.queues.get(target);
      if (queue) queue.woken = true;
      queue?.changed.wake();
    }
  }

  /**
   * Says what an event waits for: its client, its selector, or the clients that fill its batch. Returns null if it is
   * not waiting for any.
   */
  waitingFor(row: Row): string | null {
    const paused = row.job && !row.attempts && this.store.jobs.at(row.job)?.state === "stopped";
    const first = row.state === "queued" && !paused ? this.store.next(row.queue) : undefined;
    if (!first) return null;
    if (first.held) return "restpipe events --release";
    const running = first.job && this.batches.isWaiting(first) ? this.store.jobs.started(first.job) : [];
    if (running.length)
      return running
        .slice(0, NAMED_CLIENTS)
        .map(({ target }) => target)
        .join(",");
    return (first.attempts && first.chosen) || first.target || SERVER;
  }

  stop(): void {
    this.stopped = true;
    this.courier.stopped = true;
    this.batches.stop();
    this.wake();
  }

  private async drive(target: string, queue: TargetQueue): Promise<void> {
    let setbacks = 0;
    let absentSince = performance.now();
    let row: Row | undefined;
    while (!this.stopped) {
      // A whole fleet's queues may be started or woken at once.
      if (this.queues.size > UNPAUSED_QUEUES) await pause();
      if (this.stopped) break;
      queue.woken = false;
      let outcome: StepResult = "again";
      try {
        const last = row;
        row = this.store.next(target);
        if (last && last.seq !== row?.seq) this.batches.leave(last);
        if (!row) break;
        outcome = await this.step(row, queue.window);
        if (outcome !== "absent") absentSince = performance.now();
        else await this.missed(row, performance.now() - absentSince);
      } catch (error) {
        // A `Refused` is not logged here, since the journal itself reports a disk that takes no writes.
        if (!(error instanceof Refused)) logTrouble(`Cannot deliver from the outbox: ${messageOf(error)}`);
      }
      if (row && outcome !== "waiting") this.batches.leave(row);
      setbacks = outcome === "again" ? setbacks + 1 : 0;
      if (outcome === "finished" || queue.woken) continue;
      // An event can hold up others for as long as its client is missing, so such a client is asked about more often.
      const poll =
        outcome === "waiting"
          ? POLL_MS.server
          : row && this.holdsUpOthers(row)
            ? POLL_MS.client
            : POLL_MS[this.settings.role];
      await queue.changed.wait(outcome === "again" ? backoffMs(RETRY, setbacks - 1) : poll);
    }
    this.queues.delete(target);
    this.open.delete(target);
  }

  /**
   * Says whether an event that may be running has a place in a batch, or heads a queue that other clients could serve.
   */
  private holdsUpOthers({ job, queue, busyUntil }: Row): boolean {
    return busyUntil !== null && (job !== null || this.open.has(queue));
  }

  /**
   * Marks an event as lost once its client has been missing for too long. The event may still be running on a client
   * that has vanished, but not for ever.
   */
  private async missed(row: Row, ms: number): Promise<void> {
    if (!this.holdsUpOthers(row) || Date.now() < (row.busyUntil ?? 0) || ms < this.store.head(row).timeoutMs) return;
    await this.store.lose(row);
    this.start(row.chosen ?? row.queue);
  }

  private async step(row: Row, window: DeliveryWindow): Promise<StepResult> {
    const { store, destinations } = this;
    if (row.accepted <= (destinations.startOf?.((row.attempts && row.chosen) || row.target) ?? 0))
      return store.finish(row, "queued", "cancelled").then(() => "finished");
    if (row.expires <= Date.now() || row.attempts >= this.settings.outboxAttempts) {
      const given = refusal(
        "PipeLost",
        `Gave up after ${row.attempts} deliveries went unanswered. The handler may have run.`,
        "unknown",
      );
      await (row.expires <= Date.now()
        ? store.finish(row, "queued", "expired")
        : store.finish(row, "queued", "failed", given));
      return "finished";
    }
    if (row.held) return "waiting";
    // This event was being sent when its job was cancelled, and came back unsent.
    if (row.job && !row.attempts && store.jobs.at(row.job)?.state === "cancelled")
      return store.finish(row, "queued", "cancelled").then(() => "finished");
    const { token, ...stored } = store.head(row);
    const head = { ...stored, caller: token ? holderOf(token) : FRONT };
    // An event for `any:` may choose a client only until its first attempt, since only the client that may have run it
    // can tell that it has.
    const free = this.open.has(row.queue) && !row.attempts;
    const target = free ? await destinations.choose({ ...head, target: row.target }) : (row.chosen ?? row.target);
    if (target === undefined) return "absent";
    const intent = { ...head, target };
    // For a withdrawn event that may have run, only the reply is fetched. That needs neither the token's scope nor a
    // place in the batch.
    if (row.attempts && this.courier.withdrawal(row, intent))
      return (await destinations.isDue({ ...intent, caller: FRONT })) ? this.courier.deliver(row, intent) : "absent";
    const turn = free ? "now" : await this.batches.admit(row, () => destinations.isDue(intent));
    if (turn !== "now") return turn;
    if (this.stopped || store.overflowing) return "again";
    const body = this.borrowBody(row);
    try {
      const { bytes } = await body.loaded;
      return this.stopped ? "again" : await this.courier.deliverWindow(row, intent, bytes, window);
    } finally {
      body.giveBack();
    }
  }

  /**
   * Borrows an event's body. The events of a fan-out share one copy, which is read from the disk once there is room for
   * it.
   */
  private borrowBody(row: Row): { loaded: Promise<Whole>; giveBack(): void } {
    const load = async (): Promise<Whole> => {
      const { buffers } = this;
      const size = this.store.bodyBytes(row);
      const large = size > LIMITS.inlineBodyBytes;
      const room = Math.min(size, buffers.limit);
      const reservation = large
        ? await buffers.reserve(OWNERS.outbox, room, undefined, Number.POSITIVE_INFINITY)
        : undefined;
      if (large && !reservation) throw noRoom();
      try {
        return { reservation, bytes: this.store.body(row) ?? EMPTY };
      } catch (error) {
        reservation?.release();
        throw error;
      }
    };
    const shared = this.bodies.get(row.request) ?? { loaded: load(), users: 0 };
    this.bodies.set(row.request, shared);
    shared.users++;
    const giveBack = (): void => {
      if (--shared.users) return;
      this.bodies.delete(row.request);
      shared.loaded.then(({ reservation }) => reservation?.release(), ignore);
    };
    return { loaded: shared.loaded, giveBack };
  }
}
