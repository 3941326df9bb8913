import type { JobTable } from "./job-table.ts";
import type { Row } from "./schema.ts";

interface Batch {
  /**
   * Events whose client is still being looked for. Meanwhile, no event that comes after them in order of name may
   * start.
   */
  readonly looking: Set<number>;
  /** Events whose client is there, and that wait for a place in the batch. */
  readonly ready: Map<number, Row>;
  readonly admitted: Set<number>;
  scheduled: boolean;
}

/** Lets the events of each job start a few at a time, in order of name. What must survive a crash is in the job's table. */
export class Batches {
  private readonly byJob = new Map<number, Batch>();

  /** `wake` has a target's queue look at its event again. */
  constructor(
    private readonly jobs: JobTable,
    private readonly wake: (target: string) => void,
  ) {}

  /**
   * Says whether the event may be sent now. If it must wait for a place, its target's queue is woken when it has one.
   */
  async admit(row: Row, isDue: () => Promise<boolean>): Promise<"now" | "absent" | "waiting"> {
    const { job, seq, busyUntil } = row;
    if (!job || busyUntil !== null || !this.jobs.at(job)?.batch) return (await isDue()) ? "now" : "absent";
    const batch = this.byJob.get(job) ?? {
      looking: new Set(),
      ready: new Map(),
      admitted: new Set(),
      scheduled: false,
    };
    this.byJob.set(job, batch);
    batch.looking.add(seq);
    if (!(await isDue())) return "absent";
    batch.looking.delete(seq);
    if (batch.admitted.has(seq)) return "now";
    batch.ready.set(seq, row);
    this.review(job);
    return "waiting";
  }

  isWaiting({ job, seq }: Row): boolean {
    return this.byJob.get(job ?? 0)?.ready.has(seq) ?? false;
  }

  /**
   * Notes that the event is no longer waiting for a place or being sent. If it may still be running, the job's table
   * holds its place.
   */
  leave({ job, seq }: Row): void {
    const batch = job && this.byJob.get(job);
    if (!batch) return;
    for (const part of [batch.looking, batch.ready, batch.admitted]) part.delete(seq);
    this.review(job);
  }

  private review(job: number): void {
    const batch = this.byJob.get(job);
    if (!batch || batch.scheduled) return;
    batch.scheduled = true;
    setImmediate(() => {
      batch.scheduled = false;
      if (batch.ready.size) this.fill(job, batch);
      else if (!batch.looking.size && !batch.admitted.size) this.byJob.delete(job);
    });
  }

  private fill(job: number, { looking, ready, admitted }: Batch): void {
    const { state, batch: size } = this.jobs.at(job) ?? {};
    // In a stopped job, an event that has been tried already is still sent again, so it goes on waiting for a place.
    // The other events of a job that is not running step aside.
    for (const { seq, queue, attempts } of state === "running" ? [] : [...ready.values()])
      if ((!attempts || state !== "stopped") && ready.delete(seq)) this.wake(queue);
    const free = (size ?? 0) - new Set([...admitted, ...this.jobs.started(job).map(({ seq }) => seq)]).size;
    if (free <= 0) return;
    const undecided = looking.values().reduce((least, seq) => Math.min(least, seq), Number.POSITIVE_INFINITY);
    for (const seq of Float64Array.from(ready.keys()).sort().subarray(0, free)) {
      if (seq > undecided) return;
      admitted.add(seq);
      this.wake((ready.get(seq) as Row).queue);
      ready.delete(seq);
    }
  }

  stop(): void {
    for (const { ready } of this.byJob.values()) ready.clear();
    this.byJob.clear();
  }
}
