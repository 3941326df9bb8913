import { isVisibleTo } from "../access/view.ts";
import { Refused } from "../event/failure.ts";
import type { Caller, PipeEvent } from "../event/types.ts";
import { Waiting } from "../event/waiting.ts";
import { log } from "../telemetry/log.ts";
import type { DeliveryQueues } from "./delivery-queues.ts";
import { waitAsAsked } from "./long-poll.ts";
import type { Job, Row } from "./schema.ts";
import { type JobStatus, jobStatusOf, newerThan, statusOf } from "./status.ts";
import type { Store } from "./store.ts";

/** What can be asked of a job and done to it. Each takes the request that asks, and throws `Refused`. */
export class Jobs {
  private readonly waiting = new Waiting();
  private stopped = false;

  constructor(
    private readonly store: Store,
    private readonly queues: DeliveryQueues,
  ) {}

  /** Newest first. */
  list({ token }: Caller, state: string | null, limit: number): JobStatus[] {
    return this.store.jobs.list(state, token?.id ?? null, limit).map((job) => jobStatusOf(job, this.store));
  }

  async wait(id: string, event: PipeEvent): Promise<void> {
    if (!this.isAtRest(this.find(id, event.caller)) && !this.stopped) await waitAsAsked(event, this.waiting, id);
  }

  status(id: string, { caller }: PipeEvent, withEvents: boolean): object {
    const [job, { store }] = [this.find(id, caller), this];
    const events = withEvents ? store.jobs.events(job.seq).map(statusOf) : undefined;
    return { ...jobStatusOf(job, store), newer: newerThan(job, store), events };
  }

  /** One of its events has finished, is lost, or has given up its place. */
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

  /** Nothing of it runs, and nothing will unless somebody acts. */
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

  async cancel(id: string, { caller }: PipeEvent): Promise<void> {
    const job = this.find(id, caller);
    if (job.state === "done") throw new Refused("Conflict", "The job is done, so there is nothing to cancel.");
    await this.store.cancelJob(job);
    this.queues.wake(
      this.store.jobs.events(job.seq).flatMap(({ finished, queue }) => (finished === null ? queue : [])),
    );
  }

  async resume(id: string, { caller, plan: { rollout } }: PipeEvent): Promise<void> {
    const job = this.find(id, caller);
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
    await this.store.jobs.resume(job, rollout);
    const targets = this.store.jobs
      .events(job.seq)
      .flatMap(({ finished, target }) => (finished === null ? target : []));
    for (const target of targets) this.queues.start(target);
    this.queues.wake(targets);
  }
}
