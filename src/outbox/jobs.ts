import type { Rollout } from "../base/rollout.ts";
import { jsonReply, Refused } from "../event/failure.ts";
import type { PipeEvent, Principal, Reply } from "../event/types.ts";
import { Waiting } from "../event/waiting.ts";
import { log } from "../telemetry/log.ts";
import type { DeliveryQueues } from "./delivery-queues.ts";
import { filterOf, isVisibleTo, waitAsAsked, wrongVerb } from "./requests.ts";
import type { Job, Row } from "./schema.ts";
import { jobStatusOf, newerThan, statusOf } from "./status.ts";
import type { Store } from "./store.ts";

export const JOB_STATES = ["running", "done", "stopped", "cancelled"] as const;

/** `/_/jobs`. */
export class Jobs {
  private readonly waiting = new Waiting();
  private stopped = false;

  constructor(
    private readonly store: Store,
    private readonly queues: DeliveryQueues,
  ) {}

  /** `jobs`, `jobs/ID` and `jobs/ID/resume`. Throws `Refused`. */
  async serve(event: PipeEvent): Promise<Reply> {
    const { store } = this;
    const [, id, part, ...more] = event.path.replace(/\/$/, "").split("/");
    if (more.length || (part && part !== "resume")) throw new Refused("NotFound", "Under a job there is only /resume.");
    const refused = wrongVerb(event, part ? ["post"] : id ? ["get", "head", "delete"] : ["get", "head"]);
    if (refused) return refused;
    const query = new URLSearchParams(event.query);
    if (!id) {
      const { state, limit } = filterOf(query, JOB_STATES);
      return jsonReply({
        jobs: store.jobs.list(state, event.token?.id ?? null, limit).map((job) => jobStatusOf(job, store)),
      });
    }
    const job = this.find(id, event);
    if (part) await this.resume(job, event.rollout);
    else if (event.verb === "delete") await this.cancel(job);
    else if (!this.isAtRest(job) && !this.stopped) await waitAsAsked(event, this.waiting, id);
    const events = query.get("events") === "none" ? undefined : store.jobs.events(job.seq).map(statusOf);
    return jsonReply({ ...jobStatusOf(this.find(id, event), store), newer: newerThan(job, store), events });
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

  private find(id: string, caller: Principal): Job {
    const job = this.store.jobs.get(id);
    if (job && isVisibleTo(caller, job)) return job;
    throw new Refused(
      "NotFound",
      "There is no job with that whole id. One that has finished is purged after --outbox-keep.",
    );
  }

  private async cancel(job: Job): Promise<void> {
    if (job.state === "done") throw new Refused("Conflict", "The job is done, so there is nothing to cancel.");
    await this.store.cancelJob(job);
    this.queues.wake(
      this.store.jobs.events(job.seq).flatMap(({ finished, queue }) => (finished === null ? queue : [])),
    );
  }

  private async resume(job: Job, rollout: Rollout | undefined): Promise<void> {
    if (job.state !== "stopped")
      throw new Refused("Conflict", `The job is ${job.state}, and only a stopped one can be resumed.`);
    if (job.finished !== null)
      throw new Refused("Conflict", "The job has no event left to run: they have expired or were cancelled.");
    for (const { id, clients } of newerThan(job, this.store))
      log.warn(`Resuming a job on clients that have since been sent a newer one for the same noun`, {
        job: job.id,
        newer: id,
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
