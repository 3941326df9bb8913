import { isVisibleTo } from "../access/view.ts";
import { inSlices, mapInSlices } from "../base/slices.ts";
import { askerOf } from "../event/callers.ts";
import { RUN_PATH } from "../event/deployed-code.ts";
import { Refused } from "../event/failure.ts";
import type { Caller, PipeEvent } from "../event/types.ts";
import { Waiting } from "../event/waiting.ts";
import type { Audit } from "../telemetry/audit-entry.ts";
import { log } from "../telemetry/log.ts";
import type { DeliveryQueues } from "./delivery-queues.ts";
import { waitAsAsked } from "./long-poll.ts";
import type { Job, Row } from "./schema.ts";
import {
  causeOfEvent,
  hasSucceeded,
  type JobStatus,
  jobStatusOf,
  newerThan,
  newerThanUnsuccessful,
  statusOf,
} from "./status.ts";
import type { Store } from "./store.ts";

/** The query of `/_/jobs/ID`. */
export interface JobView {
  readonly events?: string;
  readonly limit?: number;
  readonly search?: string;
}

/** What can be asked of a job and done to it. Each method takes the request that asks, and throws `Refused`. */
export class Jobs {
  private readonly waiting = new Waiting();
  private stopped = false;

  constructor(
    private readonly store: Store,
    private readonly queues: DeliveryQueues,
    private readonly audit: Audit,
    private readonly startOf: (name: string) => number,
  ) {}

  /** Newest first. */
  list({ token }: Caller, state: string | null, limit: number): Promise<JobStatus[]> {
    return mapInSlices(this.store.jobs.list(state, token?.id ?? null, limit), (job) => jobStatusOf(job, this.store), 1);
  }

  async wait(id: string, event: PipeEvent): Promise<void> {
    if (!this.isAtRest(this.find(id, event.caller)) && !this.stopped) await waitAsAsked(event, this.waiting, id);
  }

  /** With a `limit` or a `search`, the events that need attention come first. */
  async status(id: string, { caller }: PipeEvent, { events: which, limit, search }: JobView = {}): Promise<object> {
    const job = this.find(id, caller);
    const { store } = this;
    const summary = { ...jobStatusOf(job, store), newer: newerThan(job, store) };
    if (which === "none") return summary;
    let rows = await store.jobs.events(job.seq);
    const newerForRetry = job.state === "running" ? [] : await newerThanUnsuccessful(rows, store);
    const rank = (row: Row): number =>
      hasSucceeded(row) ? 3 : row.state === "queued" && !row.lost ? 2 : Number(row.status === null);
    if (limit || search)
      rows = rows
        .filter(({ target }) => target.includes(search?.toLowerCase() ?? ""))
        .sort((a, b) => rank(a) - rank(b));
    const events = await mapInSlices(rows.slice(0, limit || undefined), (row) => ({
      ...statusOf(row),
      cause: causeOfEvent(row, store),
    }));
    return { ...summary, newerForRetry, matched: rows.length, events };
  }

  /**
   * Makes a new job for the clients that did not succeed, and returns its id. If the old job had stopped, what is left
   * of it is cancelled.
   */
  async retry(id: string, event: PipeEvent): Promise<string> {
    const job = this.find(id, event.caller);
    const { store } = this;
    if (job.retriedAs) throw new Refused("Conflict", `The job has been retried already, as ${job.retriedAs}.`);
    if (!this.isAtRest(job))
      throw new Refused("Conflict", "The job is still running. Wait for it, or cancel it first.");
    if (job.call.endsWith(` ${RUN_PATH}`))
      throw new Refused("Conflict", "A host runs a signed script only once. Start it anew with `restpipe run`.");
    // A host that has since taken the name of a forgotten client is left out, since the job was never meant for it.
    const left = (await store.jobs.events(job.seq)).filter(
      (row) => !hasSucceeded(row) && row.accepted > this.startOf(row.target),
    );
    const [first] = left;
    if (!first)
      throw new Refused("Conflict", "No client of that job is left to try: they have succeeded, or been forgotten.");
    const body = store.body(first);
    if (!body)
      throw new Refused("Gone", "The job is from an earlier restpipe, which did not keep its request. Send it anew.");
    const { rollout } = event.plan;
    const submission = {
      // The new job belongs to whoever asks for the retry. A scoped token can retry only its own jobs.
      head: { ...store.head(first), token: askerOf(event).startsWith("token:") ? store.head(first).token : undefined },
      body,
      targets: left.map(({ target }) => target),
      ttlMs: job.expires - job.accepted,
      job: {
        target: job.target,
        batch: rollout?.batch ?? job.batch,
        maxFailures: rollout?.maxFailures ?? job.maxFailures,
      },
      key: undefined,
      sender: askerOf(event),
      retries: job,
    };
    const rows = await store.accept(submission);
    if (job.finished === null) await this.cancelled(job, event);
    for await (const slice of inSlices(rows)) for (const { queue } of slice) this.queues.start(queue);
    const fresh = store.jobs.at(rows[0]?.job ?? 0)?.id ?? "";
    this.audit({
      action: "job",
      by: submission.sender,
      detail: `${fresh}: ${job.call} to ${rows.length} client(s), as a retry of ${id}`,
    });
    return fresh;
  }

  /** Called when an event of a job has finished, is lost, or has given up its place. */
  changed(row: Row): void {
    this.queues.batches.leave(row);
    this.queues.wake([row.queue]);
    const job = row.job && this.waiting.size ? this.store.jobs.at(row.job) : undefined;
    if (job && this.isAtRest(job)) this.waiting.wake(job.id);
  }

  stop(): void {
    this.stopped = true;
    this.waiting.wakeAll();
  }

  /** Says whether none of the job's events is running, and none will run unless somebody acts. */
  private isAtRest({ state, seq }: Job): boolean {
    return state !== "running" && this.store.jobs.started(seq).every(({ finished }) => finished !== null);
  }

  private find(id: string, caller: Caller): Job {
    const job = this.store.jobs.get(id);
    if (job && isVisibleTo(caller, job)) return job;
    throw new Refused(
      "NotFound",
      "There is no job with that whole id. One that has finished is purged after --outbox-keep.",
    );
  }

  async cancel(id: string, event: PipeEvent): Promise<void> {
    const job = this.find(id, event.caller);
    if (job.state === "done") throw new Refused("Conflict", "The job is done, so there is nothing to cancel.");
    await this.store.cancelJob(job);
    await this.cancelled(job, event);
  }

  /** Audits a cancellation and wakes the job's queues. `job` is the job as it was before it was cancelled. */
  private async cancelled(job: Job, event: PipeEvent): Promise<void> {
    if (job.state !== "cancelled")
      this.audit({ action: "job-cancel", by: askerOf(event), detail: `${job.id}: ${job.call}` });
    this.queues.wake(
      (await this.store.jobs.events(job.seq)).flatMap(({ finished, queue }) => (finished === null ? queue : [])),
    );
  }

  async resume(id: string, event: PipeEvent): Promise<void> {
    const job = this.find(id, event.caller);
    if (job.state !== "stopped")
      throw new Refused("Conflict", `The job is ${job.state}, and only a stopped one can be resumed.`);
    if (job.finished !== null)
      throw new Refused("Conflict", "The job has no event left to run: they have expired or were cancelled.");
    for (const { id: newer, clients } of newerThan(job, this.store))
      log.warn(`Resuming a job on clients that have since been sent a newer one for the same noun`, {
        job: id,
        newer,
        clients: clients.length,
      });
    await this.store.jobs.resume(job, event.plan.rollout);
    this.audit({ action: "job-resume", by: askerOf(event), detail: `${id}: ${job.call}` });
    const targets = (await this.store.jobs.events(job.seq)).flatMap(({ finished, target }) =>
      finished === null ? target : [],
    );
    for (const target of targets) this.queues.start(target);
    this.queues.wake(targets);
  }
}
