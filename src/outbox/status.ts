import { isoTime } from "../base/time.ts";
import { CODE, exceptionOf } from "../event/failure.ts";
import type { Delivery } from "../event/types.ts";
import { type Job, mayHaveRun, type Row } from "./schema.ts";
import type { Store } from "./store.ts";

/** Failed clients that a list of jobs names for each. */
const FAILURES_SHOWN = 10;
const EXCEPTION_BYTES = 64 * 1024;

export type EventStatus = ReturnType<typeof statusOf> & { waitingFor?: string | null };
export type JobStatus = ReturnType<typeof jobStatusOf>;

/** Of an event that has finished with no answer from a handler. */
export function deliveryOf(row: Row): Delivery | undefined {
  if (row.finished === null || (row.code !== null && row.code !== CODE.refused)) return undefined;
  return mayHaveRun(row) ? "unknown" : "not-sent";
}

/** The jobs and events that have been sent to the same noun on clients that this job has yet to call. */
export function newerThan({ seq }: Job, store: Store): { id: string; clients: string[] }[] {
  const groups = Map.groupBy(store.jobs.overtaken(seq), ({ overtakenBy }) => String(overtakenBy));
  return Array.from(groups, ([id, rows]) => ({ id, clients: rows.map(({ target }) => target) }));
}

export function statusOf(row: Row) {
  const { id, state, target, call, attempts, status, code } = row;
  const times = {
    acceptedAt: isoTime(row.accepted),
    attemptedAt: isoTime(row.attempted),
    finishedAt: isoTime(row.finished),
    expiresAt: isoTime(row.expires),
  };
  return {
    id,
    state,
    target: target || "server",
    client: row.chosen ?? undefined,
    call,
    attempts,
    ...times,
    status,
    code,
    delivery: deliveryOf(row),
  };
}

function causeOfFailure(row: Row, store: Store): string {
  if (row.finished === null) return "It vanished while the call ran, and has not come back.";
  const reply = store.replyBytes(row) <= EXCEPTION_BYTES ? store.reply(row) : undefined;
  return (
    (reply && exceptionOf(reply)?.message.slice(0, 300)) ??
    `It answered with status ${row.status} and return code ${row.code}.`
  );
}

export function jobStatusOf(job: Job, store: Store) {
  const { seq, id, state, target, call, batch, maxFailures } = job;
  const failures = store.jobs.failures(seq);
  return {
    id,
    state,
    target,
    call,
    batch,
    maxFailures,
    acceptedAt: isoTime(job.accepted),
    finishedAt: isoTime(job.finished),
    expiresAt: isoTime(job.expires),
    counts: store.jobs.counts(seq),
    failures: failures.length,
    firstFailures: failures
      .slice(0, FAILURES_SHOWN)
      .map((row) => ({ client: row.target, event: row.id, message: causeOfFailure(row, store) })),
  };
}
