import { shortened } from "../base/shorten.ts";
import { isoTime } from "../base/time.ts";
import { CODE, exceptionOf, isUnsuccessful } from "../event/failure.ts";
import type { Delivery, Reply } from "../event/types.ts";
import { type Job, mayHaveRun, type Row } from "./schema.ts";
import type { Store } from "./store.ts";

/** How many failed clients a list of jobs names for each job. */
const FAILURES_SHOWN = 10;
const CAUSE_CHARACTERS = 2000;
const EXCEPTION_BYTES = 64 * 1024;

export type EventStatus = ReturnType<typeof statusOf> & { waitingFor?: string | null };
export type JobStatus = ReturnType<typeof jobStatusOf>;

function briefCauseOf(reply: Reply): string | undefined {
  const exception = exceptionOf(reply);
  return exception && shortened(exception.message, CAUSE_CHARACTERS);
}

/** Says whether an event may have run, if it has finished with no answer from a handler. */
export function deliveryOf(row: Row): Delivery | undefined {
  if (row.finished === null || (row.code !== null && row.code !== CODE.refused)) return undefined;
  return mayHaveRun(row) ? "unknown" : "not-sent";
}

/** A later job or event, and the clients on which it has called the same noun. */
export interface NewerCall {
  readonly id: string;
  readonly clients: string[];
}

function byOvertaker(rows: readonly Pick<Row, "target" | "overtakenBy">[]): NewerCall[] {
  const groups = Map.groupBy(rows, ({ overtakenBy }) => String(overtakenBy));
  return Array.from(groups, ([id, members]) => ({ id, clients: members.map(({ target }) => target) }));
}

/** The jobs and events that have been sent to the same noun on clients that this job has yet to call. */
export function newerThan({ seq }: Job, store: Store): NewerCall[] {
  return byOvertaker(store.jobs.overtaken(seq));
}

/**
 * Works like `newerThan`, but for all the clients that a retry would call, including those that have failed. `rows` are
 * a job's events.
 */
export async function newerThanUnsuccessful(rows: readonly Row[], store: Store): Promise<NewerCall[]> {
  const left = rows.filter((row) => !hasSucceeded(row));
  const later = left[0] ? await store.jobs.laterCalls(left[0]) : new Map<string, string>();
  const marked = left.map(({ target, overtakenBy }) => ({ target, overtakenBy: later.get(target) ?? overtakenBy }));
  return byOvertaker(marked.filter(({ overtakenBy }) => overtakenBy));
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
    owner: row.sender,
    held: (row.held && row.finished === null) || undefined,
    attempts,
    ...times,
    status,
    code,
    delivery: deliveryOf(row),
  };
}

export function hasSucceeded({ state, status, code }: Row): boolean {
  return state === "done" && !isUnsuccessful({ status: status ?? 0, code: code ?? 0 });
}

/** Says why an event did not succeed. Returns `undefined` if it has succeeded, or still may. */
export function causeOfEvent(row: Row, store: Store): string | undefined {
  if (hasSucceeded(row) || (row.finished === null && !row.lost)) return undefined;
  if (row.finished === null || row.status !== null) return causeOfFailure(row, store);
  const what = row.state === "expired" ? "Its TTL ended" : "It was cancelled";
  return mayHaveRun(row) ? `${what}, and it may have run.` : `${what} before it was sent.`;
}

function causeOfFailure(row: Row, store: Store): string {
  if (row.finished === null) return "It vanished while the call ran, and has not come back.";
  const reply = store.replyBytes(row) <= EXCEPTION_BYTES ? store.reply(row) : undefined;
  return (reply && briefCauseOf(reply)) ?? `It answered with status ${row.status} and return code ${row.code}.`;
}

export function jobStatusOf(job: Job, store: Store) {
  const { seq, id, state, target, call, batch, maxFailures } = job;
  const counts = store.jobs.counts(seq);
  const awaited = state === "running" ? (["delivering", "queued"] as const) : (["delivering"] as const);
  return {
    id,
    state,
    target,
    call,
    owner: job.sender,
    retriedAs: job.retriedAs ?? undefined,
    batch,
    maxFailures,
    acceptedAt: isoTime(job.accepted),
    finishedAt: isoTime(job.finished),
    expiresAt: isoTime(job.expires),
    counts,
    succeeded: counts.done - store.jobs.countFailures(seq, "done"),
    /**
     * The first few clients that the job waits for: those that are running, and then those that are still to be called.
     */
    waitingFor: awaited.flatMap((each) => store.jobs.targetsIn(seq, each, FAILURES_SHOWN)).slice(0, FAILURES_SHOWN),
    held: store.jobs.isHeld(seq) || undefined,
    failures: store.jobs.countFailures(seq),
    firstFailures: store.jobs
      .failures(seq, FAILURES_SHOWN)
      .map((row) => ({ client: row.target, event: row.id, message: causeOfFailure(row, store) })),
  };
}
