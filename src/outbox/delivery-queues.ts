import { messageOf } from "../base/errors.ts";
import type { Settings } from "../config/table.ts";
import { EMPTY } from "../event/body.ts";
import { CODE, exceptionOf, isFailure, refusal } from "../event/failure.ts";
import { Lifetime } from "../event/lifetime.ts";
import type { PipeEvent, Reply, Route } from "../event/types.ts";
import { FULL_DISK_MS } from "../storage/journal.ts";
import { limited } from "../telemetry/log.ts";
import type { Row, Store } from "./store.ts";
import { buffered } from "./stored-reply.ts";

type Intent = Pick<PipeEvent, "verb" | "path" | "target">;

/** What the outbox needs to know of its targets. */
export interface Destinations {
  /** The targets that a request stands for. Throws `Refused`. */
  targetsOf(intent: Intent): Promise<string[]>;
  /** Whether sending now would get an answer, so that an event for an absent target stays queued. */
  isDue(intent: Intent): Promise<boolean>;
}

interface TargetQueue {
  woken: boolean;
  wake: (() => void) | undefined;
}

/** A refusal with one of these statuses may not be one the next time. */
const PASSING = new Set([429, 499, 502, 503, 504, 507]);
/** The receiver keeps its record this long past the event's expiry, in case the two clocks run differently. */
const RECORD_MARGIN_SECONDS = 3600;
/** How often an absent target is asked about. A server hears when its clients arrive, and a client does not. */
const POLL_MS = { server: 10_000, client: 1000 };
const RETRY_MS = { first: 50, longest: 5000 };
const logTrouble = limited("warn", "outbox failures");

/** Delivers the queued events: for each target one at a time and in order, and all targets side by side. */
export class DeliveryQueues {
  delivering = 0;
  private readonly queues = new Map<string, TargetQueue>();
  /** The events of a fan-out share one copy of their body. */
  private readonly bodies = new Map<number, { body: Uint8Array; users: number }>();
  private stopped = false;

  constructor(
    private readonly store: Store,
    private readonly route: Route,
    private readonly destinations: Destinations,
    private readonly settings: Pick<Settings, "role" | "outboxAttempts" | "maxBody">,
  ) {
    for (const target of store.targets()) this.start(target);
  }

  /** There may be a new event for this target. */
  start(target: string): void {
    if (this.queues.has(target)) return;
    const queue: TargetQueue = { woken: false, wake: undefined };
    this.queues.set(target, queue);
    void this.drive(target, queue);
  }

  /** These targets may have become reachable. */
  wake(targets: Iterable<string> = this.queues.keys()): void {
    for (const target of targets) {
      const queue = this.queues.get(target);
      if (queue) queue.woken = true;
      queue?.wake?.();
    }
  }

  stop(): void {
    this.stopped = true;
    this.wake();
  }

  private async drive(target: string, queue: TargetQueue): Promise<void> {
    for (let setbacks = 0; !this.stopped; ) {
      queue.woken = false;
      let outcome: "finished" | "absent" | "again" = "again";
      try {
        const row = this.store.next(target);
        if (!row) break;
        outcome = await this.step(row);
      } catch (error) {
        logTrouble(`Cannot deliver from the outbox: ${messageOf(error)}`);
      }
      setbacks = outcome === "again" ? setbacks + 1 : 0;
      if (outcome === "finished" || queue.woken) continue;
      await new Promise<void>((resolve) => {
        const timer = setTimeout(
          resolve,
          outcome === "absent"
            ? POLL_MS[this.settings.role]
            : Math.min(RETRY_MS.first * 2 ** (setbacks - 1), RETRY_MS.longest),
        ).unref();
        queue.wake = (): void => {
          clearTimeout(timer);
          resolve();
        };
      });
    }
    this.queues.delete(target);
  }

  private async step(row: Row): Promise<"finished" | "absent" | "again"> {
    const { store } = this;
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
    const head = store.head(row);
    if (!(await this.destinations.isDue({ ...head, target: row.target }))) return "absent";
    if (this.stopped || store.overflowing) return "again";
    this.delivering++;
    try {
      if (!(await store.begin(row))) return "finished";
      const reply = await this.send(row, head);
      const retry =
        reply.code === CODE.refused && !reply.recorded && (reply.delivery === "unknown" || PASSING.has(reply.status));
      await this.persist(() =>
        retry
          ? store.requeue(row, reply.delivery === "unknown")
          : store.finish(row, "delivering", isFailure(reply) ? "failed" : "done", reply),
      );
      if (!retry && isFailure(reply))
        logTrouble(`A deferred event failed: ${exceptionOf(reply)?.message}`, { id: row.id, call: row.call });
      return retry ? "again" : "finished";
    } finally {
      this.delivering--;
    }
  }

  /** The outcome is known only here, so a full disk is waited out. */
  private async persist(write: () => Promise<unknown>): Promise<void> {
    while (
      !(await write().then(
        () => true,
        (error) => logTrouble(`Cannot record a delivery yet: ${messageOf(error)}`),
      ))
    )
      await Bun.sleep(FULL_DISK_MS);
  }

  private async send(row: Row, { timeoutMs, firm, ...head }: ReturnType<Store["head"]>): Promise<Reply> {
    const lifetime = new Lifetime(timeoutMs, firm);
    try {
      const shared = this.bodies.get(row.request) ?? { body: this.store.body(row) ?? EMPTY, users: 0 };
      this.bodies.set(row.request, shared);
      shared.users++;
      lifetime.onEnd(() => --shared.users || this.bodies.delete(row.request));
      const recordSeconds = Math.ceil((row.expires - Date.now()) / 1000) + RECORD_MARGIN_SECONDS;
      const reply = await this.route({
        ...head,
        id: row.id,
        target: row.target,
        body: shared.body,
        recordSeconds,
        lifetime,
      });
      lifetime.replied();
      return await buffered(reply, this.settings.maxBody, lifetime);
    } catch (error) {
      return refusal("PipeLost", messageOf(error), "unknown");
    } finally {
      lifetime.end("cancelled");
    }
  }
}
