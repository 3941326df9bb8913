import { isVisibleTo } from "../access/view.ts";
import { ignore, messageOf } from "../base/errors.ts";
import { mapInSlices } from "../base/slices.ts";
import { isoTime } from "../base/time.ts";
import { within } from "../base/wait.ts";
import type { Settings } from "../config/table.ts";
import { type BufferBudget, LARGE_BYTES, noRoom, OWNERS } from "../event/buffer-budget.ts";
import { askerOf } from "../event/callers.ts";
import { jsonReply, Refused, refusal } from "../event/failure.ts";
import { headerOf, withoutHeader } from "../event/headers.ts";
import { largeJsonReply } from "../event/large-json.ts";
import { withoutPreference } from "../event/prefer.ts";
import { inPieces } from "../event/streams.ts";
import type { Caller, PipeEvent, Reply, Route } from "../event/types.ts";
import { Waiting } from "../event/waiting.ts";
import { wholeBody } from "../event/whole-body.ts";
import type { Audit } from "../telemetry/audit-entry.ts";
import { clearFault, setFault } from "../telemetry/faults.ts";
import { limited } from "../telemetry/log.ts";
import type { Destinations } from "./courier.ts";
import { DeliveryQueues } from "./delivery-queues.ts";
import { Jobs } from "./jobs.ts";
import { waitAsAsked } from "./long-poll.ts";
import type { Losses } from "./losses.ts";
import type { Row } from "./schema.ts";
import { deliveryOf, type EventStatus, hasSucceeded, jobStatusOf, statusOf } from "./status.ts";
import { Store } from "./store.ts";
import type { Submission } from "./submission.ts";

/** How long a cancel waits to hear whether an event that has been sent in a window has started. */
const WINDOW_PATIENCE_MS = 3000;
const SWEEP_MS = 500;
const logTrouble = limited("warn", "outbox failures");

function keyOf(event: PipeEvent, body: Uint8Array): Submission["key"] {
  const value = headerOf(event.headers, "idempotency-key");
  if (value === undefined) return undefined;
  if (!value || value.length > 255) throw new Refused("BadRequest", "An Idempotency-Key is 1 to 255 characters.");
  const { verb, target, path, query, contentType } = event;
  const { rollout } = event.plan;
  const { token } = event.caller;
  const request = [verb, target, path, query, contentType, ...(rollout ? [rollout] : [])];
  const hasher = new Bun.CryptoHasher("sha256").update(JSON.stringify(request));
  const credentials = (token ? `${token.id}\n` : "") + (headerOf(event.headers, "authorization") ?? "");
  const caller = Bun.CryptoHasher.hash("sha256", credentials, "base64");
  return { value, caller, fingerprint: hasher.update(body).digest("base64") };
}

/** The target gets every preference but the one that the outbox has honoured. */
function headersToDeliver(block: string): string {
  const others = withoutPreference(headerOf(block, "prefer") ?? "", "respond-async");
  return withoutHeader(block, "prefer") + (others && `prefer:${others}\n`);
}

/** A node's deferred events: taking them from callers, and telling them what became of each. */
export class Outbox {
  readonly queues: DeliveryQueues;
  readonly jobs: Jobs;
  private readonly waiting = new Waiting();
  private readonly sweeper: Timer;
  private sweeping = false;
  private tokensUnchecked = false;
  private holding = false;
  private stopped = false;

  private constructor(
    readonly store: Store,
    route: Route,
    private readonly destinations: Destinations,
    private readonly settings: Settings,
    private readonly buffers: BufferBudget,
    private readonly audit: Audit,
    private readonly losses: Pick<Losses, "add"> | undefined,
  ) {
    this.queues = new DeliveryQueues(store, route, destinations, settings, buffers);
    this.jobs = new Jobs(store, this.queues, audit, (name) => destinations.startOf?.(name) ?? 0);
    store.onOutcome = (row): void => this.noteOutcome(row);
    this.reportHeld();
    store.onChange = (row): void => {
      this.waiting.wake(row.id);
      if (row.job) this.jobs.changed(row);
    };
    this.sweeper = setInterval(() => void this.sweep(), SWEEP_MS).unref();
    this.wake();
  }

  static async open(
    path: string,
    route: Route,
    destinations: Destinations,
    settings: Settings,
    buffers: BufferBudget,
    audit: Audit,
    losses?: Losses,
  ): Promise<Outbox> {
    return new Outbox(
      await Store.open(path, settings.outboxQuota),
      route,
      destinations,
      settings,
      buffers,
      audit,
      losses,
    );
  }

  get idle(): boolean {
    return this.queues.courier.delivering === 0 && this.store.db.idle;
  }

  /** Throws `Refused`. */
  async accept(event: PipeEvent): Promise<Reply> {
    const { maxBody } = this.settings;
    const tooLarge = `A deferred event is stored whole, and this body is over --max-body (${maxBody} bytes). Raise that on both nodes, or send it to each client by name and undeferred, which streams any size.`;
    const whole = await wholeBody(event, { buffers: this.buffers, owner: OWNERS.front }, tooLarge);
    if (!("bytes" in whole)) return whole;
    const hold = whole.reservation?.retain();
    return this.queue(event, whole.bytes).finally(hold?.release);
  }

  private async queue(event: PipeEvent, body: Uint8Array): Promise<Reply> {
    const { verb, path, query, contentType, lifetime } = event;
    const { rollout, deferSeconds = 0 } = event.plan;
    const { token } = event.caller;
    const key = keyOf(event, body);
    let targets = await this.destinations
      .targetsOf(event)
      .catch((error) => (error instanceof Refused ? error : new Refused("Unavailable", messageOf(error))));
    if (Array.isArray(targets) && !targets.length)
      targets = new Refused("UnknownClient", `No known client matches ${event.target}.`);
    const head = {
      verb,
      path,
      query,
      contentType,
      headers: headersToDeliver(event.headers),
      timeoutMs: lifetime.timeoutMs,
      firm: lifetime.firm,
      token,
    };
    const one = Array.isArray(targets) && targets[0] === event.target;
    const job = one ? undefined : { ...rollout, target: event.target };
    const sender = askerOf(event);
    const asked = Date.now();
    const rows = await this.store.accept({ head, body, targets, key, job, sender, ttlMs: deferSeconds * 1000 });
    await mapInSlices(rows, ({ queue }) => this.queues.start(queue));
    // The token may have been revoked while these events were on their way to the disk.
    if (token && this.destinations.revocationOf?.(token.id)) this.wake();
    const applied = "preference-applied:respond-async\n";
    const [row] = rows;
    if (row?.target !== event.target) {
      // The rows may have no job, since an Idempotency-Key may name a fan-out from before there were jobs.
      const stored = row?.job ? this.store.jobs.at(row.job) : undefined;
      // An existing job that an Idempotency-Key has found is not audited a second time.
      if (stored && stored.accepted >= asked)
        this.audit({
          action: "job",
          by: sender,
          detail: `${stored.id}: ${stored.call} to ${stored.target}, ${rows.length} client(s)`,
        });
      const answer = { job: stored && jobStatusOf(stored, this.store), events: await mapInSlices(rows, statusOf) };
      return {
        ...(await largeJsonReply(answer, 202)),
        headers: applied + (stored ? `location:/_/jobs/${stored.id}\n` : ""),
      };
    }
    event.id = row.id;
    return { ...jsonReply(statusOf(row), 202), headers: `${applied}location:/_/events/${row.id}\n` };
  }

  /** Newest first. */
  async list({ token }: Caller, state: string | null, target: string | null, limit: number): Promise<EventStatus[]> {
    return mapInSlices(await this.store.list(state, target, token?.id ?? null, limit), (row) => this.statusOf(row), 50);
  }

  /** `event` is the request that asks. This method, `cancel` and `reply` throw `Refused`. */
  async status(id: string, event: PipeEvent): Promise<EventStatus> {
    return this.statusOf(await this.settled(id, event));
  }

  async cancel(id: string, event: PipeEvent): Promise<Reply> {
    // An event that waits in a window soon either runs or comes back.
    const inWindow = this.queues.courier.inWindows.get(id);
    if (inWindow) await within(WINDOW_PATIENCE_MS, inWindow, "").catch(ignore);
    const moved = await this.store.finish(this.find(id, event.caller), "queued", "cancelled");
    const now = this.find(id, event.caller);
    if (moved)
      this.audit({ action: "event-cancel", by: askerOf(event), client: now.target, detail: `${id}: ${now.call}` });
    this.queues.wake([now.queue]);
    if (now.state === "cancelled") return jsonReply(statusOf(now));
    return refusal("Conflict", `The event is ${now.state}, and only a queued one can be cancelled.`, "unknown");
  }

  async reply(id: string, event: PipeEvent): Promise<Reply> {
    const row = await this.settled(id, event);
    event.id = id;
    if (row.finished === null)
      return refusal(
        "Conflict",
        `The event is still ${row.state}. Wait for it with \`Prefer: wait=SECONDS\`.`,
        "unknown",
      );
    return (
      (await this.replyOf(row, event)) ??
      refusal(
        "Gone",
        `The event has no reply, because it was ${row.status === null ? row.state : "purged after --outbox-keep"}.${deliveryOf(row) === "unknown" ? " The handler may have run." : ""}`,
        deliveryOf(row) ?? "unknown",
      )
    );
  }

  /** Releases the events that have been held since a restore. Returns how many there were. */
  async release(event: PipeEvent): Promise<number> {
    const count = await this.store.release();
    if (count) this.audit({ action: "event-release", by: askerOf(event), detail: `${count} event(s)` });
    this.reportHeld();
    this.wake();
    return count;
  }

  /**
   * Wakes the queues of these targets, which may have become reachable. With none given, anything may have changed,
   * such as a token.
   */
  wake(targets?: Iterable<string>): void {
    if (!targets) void this.withdrawRevoked();
    this.queues.wake(targets);
  }

  /** Starts no more deliveries, and answers those who wait. */
  stop(): void {
    this.stopped = true;
    clearInterval(this.sweeper);
    this.queues.stop();
    this.jobs.stop();
    this.waiting.wakeAll();
  }

  /** A large reply leaves as a stream, so that its room is held for as long as its reader takes. */
  private async replyOf(row: Row, { lifetime }: PipeEvent): Promise<Reply | undefined> {
    const size = this.store.replyBytes(row);
    if (size <= LARGE_BYTES) return this.store.reply(row);
    const hold = await this.buffers.reserve(OWNERS.front, size, lifetime, this.buffers.patienceFor(lifetime));
    if (!hold) throw noRoom();
    lifetime.onEnd(hold.release);
    const reply = this.store.reply(row);
    return reply && { ...reply, length: size, body: inPieces(reply.body as Uint8Array) };
  }

  private reportHeld(): void {
    this.holding = this.store.held > 0;
    const fault = `held events of the ${this.settings.role}`;
    if (!this.holding) clearFault(fault);
    else
      setFault(
        fault,
        "Deferred events from a backup are held, and so are those behind them.\nLook at `restpipe events --state queued`, cancel what must not run, and then run `restpipe events --release`.",
      );
  }

  private noteOutcome({ id, job, owner }: Row): void {
    const row = this.store.get(id);
    if (!row) return;
    const isAudited = this.settings.role === "server" && !!(job || owner);
    if (row.state === "expired" || row.state === "failed") {
      const how = [row.status && `status ${row.status}`, deliveryOf(row) === "unknown" && "may have run"].filter(
        Boolean,
      );
      const what = `${id}, ${row.call} to ${row.target || "server"}, accepted at ${isoTime(row.accepted)}`;
      this.losses?.add(row.state, [what, ...how].join(", "), isAudited);
    }
    if (!job && !owner) return;
    const outcome = hasSucceeded(row) ? "ok" : row.finished === null ? "unknown" : (deliveryOf(row) ?? "failed");
    // Only the status is noted, since an exception's message may quote the body.
    const how = row.finished === null ? "its client vanished" : (row.status ?? row.state);
    const detail = `${(job && this.store.jobs.at(job)?.id) || id}: ${row.call}: ${how}`;
    this.audit({
      action: job ? "job-outcome" : "event-outcome",
      by: row.sender ?? "front",
      client: row.chosen ?? row.target,
      outcome,
      detail,
    });
  }

  private statusOf(row: Row): EventStatus {
    return { ...statusOf(row), waitingFor: this.queues.waitingFor(row) };
  }

  private async withdrawRevoked(): Promise<void> {
    this.tokensUnchecked = false;
    const withdraw = async (owner: string): Promise<void> => {
      const reply = this.destinations.revocationOf?.(owner);
      if (reply) await this.store.withdrawOwner(owner, reply);
    };
    await Promise.all(this.store.owners().map(withdraw)).catch(() => {
      this.tokensUnchecked = true;
    });
  }

  private find(id: string, caller: Caller): Row {
    const row = this.store.get(id);
    if (row && isVisibleTo(caller, row)) return row;
    throw new Refused("NotFound", "There is no such event. Results are purged after --outbox-keep.");
  }

  private async settled(id: string, event: PipeEvent): Promise<Row> {
    if (this.find(id, event.caller).finished === null && !this.stopped) await waitAsAsked(event, this.waiting, id);
    return this.find(id, event.caller);
  }

  private async sweep(): Promise<void> {
    if (this.sweeping) return;
    this.sweeping = true;
    if (this.holding) this.reportHeld();
    if (this.tokensUnchecked) await this.withdrawRevoked();
    await this.store
      .sweep(this.settings.outboxKeep * 1000)
      .catch((error) => logTrouble(`Cannot tidy the outbox: ${messageOf(error)}`));
    this.sweeping = false;
  }
}
