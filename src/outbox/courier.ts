import { ignore, messageOf } from "../base/errors.ts";
import type { Settings } from "../config/table.ts";
import { EMPTY } from "../event/body.ts";
import type { BufferBudget } from "../event/buffer-budget.ts";
import { FRONT } from "../event/callers.ts";
import { exceptionOf, isFailure, refusal } from "../event/failure.ts";
import { Lifetime } from "../event/lifetime.ts";
import type { DeliveryPlan, Intent, PipeEvent, Reply, Route } from "../event/types.ts";
import { FULL_DISK_MS } from "../storage/journal.ts";
import { limited } from "../telemetry/log.ts";
import type { Head, Row } from "./schema.ts";
import type { Store } from "./store.ts";
import { buffered, isHandlerDeath, mayPass } from "./stored-reply.ts";
import type { DeliveryWindow } from "./window.ts";

/** What the outbox needs to know of its targets. */
export interface Destinations {
  /** The targets that a request stands for. Throws `Refused`. */
  targetsOf(intent: Intent): Promise<string[]>;
  /** Whether sending now would get an answer, so that an event for an absent target stays queued. */
  isDue(intent: Intent): Promise<boolean>;
  /** The client that an event for `any:` should go to now, if there is one. */
  choose(intent: Intent): Promise<string | undefined>;
  /** On a server: the refusal of an event that its scoped token may not send. */
  denialOf?(intent: Intent): Reply | undefined;
  /** On a server: the refusal of all that this scoped token sent, if it has been revoked. */
  revocationOf?(tokenId: string): Reply | undefined;
  /**
   * On a server: when the present host of this name began. An event that was accepted for the name up to that time was
   * meant for a host that has been forgotten.
   */
  startOf?(name: string): number;
}

/** The receiver keeps its record this long past the event's expiry, in case the two clocks run differently. */
const RECORD_MARGIN_SECONDS = 3600;
/** Only finished events free a full disk, so a reply that does not fit must not hold up those behind it for ever. */
const TRIES_TO_KEEP_A_REPLY = 30;
const REPLY_NOT_KEPT = refusal(
  "InsufficientStorage",
  "The handler ran, but the disk had no room for its reply.",
  "unknown",
) as Reply & { body: Uint8Array };
export const logTrouble = limited("warn", "outbox failures");

/** Makes the deliveries that the queues have chosen, and records how each ends. */
export class Courier {
  delivering = 0;
  stopped = false;
  /** By id: the deliveries of the events that have been sent behind another. */
  readonly inWindows = new Map<string, Promise<unknown>>();

  constructor(
    private readonly store: Store,
    private readonly route: Route,
    private readonly destinations: Destinations,
    private readonly settings: Pick<Settings, "outboxAttempts">,
    private readonly buffers: BufferBudget,
  ) {}

  /**
   * Says whether an event has been withdrawn, and so may no longer be started. It then fails with `reply`, or is
   * cancelled if there is no reply.
   */
  withdrawal({ job }: Row, intent: Intent): { reply: Reply | undefined } | undefined {
    const reply = this.destinations.denialOf?.(intent);
    return reply || (job && this.store.jobs.at(job)?.state === "cancelled") ? { reply } : undefined;
  }

  /** Sends the first event of a queue, and with it those that its receiver is to run straight after. */
  async deliverWindow(
    first: Row,
    intent: Omit<Head, "token"> & Intent,
    body: Uint8Array,
    window: DeliveryWindow,
  ): Promise<"finished" | "again"> {
    const rows = window.behind(first);
    const events = rows.map((row) => ({ row, head: this.store.head(row), body: this.store.body(row) ?? EMPTY }));
    const own = this.deliver(first, intent, body);
    const others = events.map(({ row, head, body }, at) => {
      const delivery = this.deliver(
        row,
        { ...head, caller: FRONT, target: row.target },
        body,
        (rows[at - 1] ?? first).id,
      );
      const settled = delivery.catch(ignore).finally(() => this.inWindows.delete(row.id));
      this.inWindows.set(row.id, settled);
      return settled;
    });
    const [, ...outcomes] = await Promise.all([own.catch(ignore), ...others]);
    window.learn(rows.length, outcomes.filter((outcome) => outcome === "finished").length);
    return own;
  }

  /**
   * Sends an event and records the outcome. If no body is given, or the event has been withdrawn meanwhile, it is not
   * run: if it may have run before, its client is only asked for the reply. In a window, `after` is the id of the event before it.
   */
  async deliver(
    row: Row,
    head: Omit<Head, "token"> & Intent,
    body?: Uint8Array,
    after?: string,
  ): Promise<"finished" | "again"> {
    const { store } = this;
    const { timeoutMs, firm, ...request } = head;
    let lifetime: Lifetime | undefined;
    if (this.stopped) return "again";
    this.delivering++;
    try {
      const chosen = request.target === row.target ? undefined : request.target;
      if (!(await store.begin(row, chosen ?? null, timeoutMs))) return "finished";
      lifetime = new Lifetime(timeoutMs, firm);
      lifetime.onExtend = (ms): void => void store.extend(row, ms).catch(ignore);
      const seconds = Math.ceil((row.expires - Date.now()) / 1000) + RECORD_MARGIN_SECONDS;
      // The event waits in the outbox and not for a pipe, so that it can still be cancelled.
      const planOf = (replayOnly: boolean): DeliveryPlan => ({ waitMs: 0, record: { seconds, replayOnly, after } });
      const withdrawn = this.withdrawal(row, head);
      const event = { ...request, id: row.id, plan: planOf(false), lifetime, body: body ?? EMPTY };
      const recall = { ...event, body: EMPTY, caller: FRONT, plan: planOf(true) };
      const answer = !withdrawn && body ? await this.send(event) : row.attempts ? await this.send(recall) : undefined;
      if (!answer || ((withdrawn || !body) && answer.delivery === "not-sent" && !mayPass(answer))) {
        await this.persist(() =>
          withdrawn
            ? store.finish(row, "delivering", withdrawn.reply ? "failed" : "cancelled", withdrawn.reply)
            : store.requeue(row, false),
        );
        return "finished";
      }
      const reply = { ...answer, client: chosen };
      const fields = { id: row.id, call: row.call };
      // If the handler died on the last attempt, that reply is kept, since its cause says more than "the attempts are
      // used up".
      const last = isHandlerDeath(reply) && row.attempts + 1 >= this.settings.outboxAttempts;
      if (mayPass(reply) && !reply.recorded && !last) {
        // However many windows are lost, they cost an event that was not their first only one attempt.
        const counts = !after || !row.attempts || isHandlerDeath(reply);
        await this.persist(() => store.requeue(row, reply.delivery === "unknown" && counts));
        if (reply.status === 502 && !after)
          logTrouble(`A deferred event will be tried again: ${exceptionOf(reply)?.message}`, fields);
        return "again";
      }
      await this.persist((tries) => {
        const dropped =
          tries >= TRIES_TO_KEEP_A_REPLY && (reply.body as Uint8Array).length > REPLY_NOT_KEPT.body.length;
        return store.finish(row, "delivering", isFailure(reply) ? "failed" : "done", dropped ? REPLY_NOT_KEPT : reply);
      });
      if (isFailure(reply)) logTrouble(`A deferred event failed: ${exceptionOf(reply)?.message}`, fields);
      return "finished";
    } finally {
      lifetime?.end("cancelled");
      this.delivering--;
    }
  }

  /** Repeats a write until it succeeds. The event's outcome is known only here, so a full disk must be waited out. */
  private async persist(write: (tries: number) => Promise<unknown>): Promise<void> {
    for (let tries = 0; !(await write(tries).then(() => true, ignore)); tries++) await Bun.sleep(FULL_DISK_MS);
  }

  private async send(event: PipeEvent): Promise<Reply> {
    try {
      const reply = await this.route(event);
      event.lifetime.replied();
      return await buffered(reply, this.buffers, event.lifetime);
    } catch (error) {
      return refusal("PipeLost", messageOf(error), "unknown");
    }
  }
}
