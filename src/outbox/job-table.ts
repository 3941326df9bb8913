import { batchOf, mustStop, type Rollout } from "../base/rollout.ts";
import type { Steps } from "../base/slices.ts";
import { pause } from "../base/slices.ts";
import type { Journal } from "../storage/journal.ts";
import { type Job, type Row, STATES, type State } from "./schema.ts";

type NewJob = Pick<Job, "id" | "target" | "call" | "accepted" | "expires" | "owner" | "sender"> & Rollout;

const FAILED = "(lost OR code != 0 OR status >= 400) AND (finished IS NULL OR code != 0 OR status >= 400)";

const UNSUCCESSFUL = `events INDEXED BY events_unsuccessful WHERE job = ? AND ${FAILED}`;

/** The events that have been sent, each with its client and the id by which people know it. */
const SENT = `SELECT e.seq, coalesce(e.chosen, e.target) AS client, e.changes, coalesce(j.id, e.id) AS id
              FROM events e LEFT JOIN jobs j ON j.seq = e.job WHERE e.attempts > 0`;

/**
 * The outbox's jobs. A job's state changes in the same transaction that finishes its event, so no crash can leave the
 * two out of step.
 */
export class JobTable {
  constructor(private readonly db: Journal) {}

  get(id: string): Job | undefined {
    return this.db.all<Job>("SELECT * FROM jobs WHERE id = ?", id)[0];
  }

  at(seq: number): Job | undefined {
    return this.db.all<Job>("SELECT * FROM jobs WHERE seq = ?", seq)[0];
  }

  /** Newest first. */
  list(state: string | null, owner: string | null, limit: number): Job[] {
    return this.db.all(
      "SELECT * FROM jobs WHERE (?1 IS NULL OR state = ?1) AND (?2 IS NULL OR owner = ?2) ORDER BY seq DESC LIMIT ?3",
      state,
      owner,
      limit,
    );
  }

  /** Returns a job's events, in order of client name. */
  async events(job: number): Promise<Row[]> {
    // A job's events are inserted together, so their `seq` numbers form one range.
    const [{ low = 1, high = 0 } = {}] = this.db.all<{ low?: number; high?: number }>(
      "SELECT min(seq) AS low, max(seq) AS high FROM events WHERE job = ?",
      job,
    );
    const rows: Row[] = [];
    for (let from = low; from <= high; from += 500, await pause())
      rows.push(
        ...this.db.all<Row>(
          "SELECT * FROM events NOT INDEXED WHERE seq >= ?1 AND seq < ?1 + 500 AND job = ?2",
          from,
          job,
        ),
      );
    return rows;
  }

  failures(job: number, limit: number): Row[] {
    return this.db.all(`SELECT * FROM ${UNSUCCESSFUL} ORDER BY seq LIMIT ?`, job, limit);
  }

  /** Counts a job's unsuccessful events. With `inState`, it counts only those in that state. */
  countFailures(job: number, inState: State | null = null): number {
    return (
      this.db.all<{ count: number }>(
        `SELECT count(*) AS count FROM ${UNSUCCESSFUL} AND state = coalesce(?, state)`,
        job,
        inState,
      )[0]?.count ?? 0
    );
  }

  /** Says whether the job has a client that could be tried again. */
  leftAnyone(job: number): boolean {
    const leftOut = "SELECT 1 FROM events WHERE job = ? AND state IN ('expired', 'cancelled') LIMIT 1";
    return this.failures(job, 1).length + this.db.all(leftOut, job).length > 0;
  }

  /** Says whether the job's next event waits for `events --release`, or is behind an event that does. */
  isHeld(job: number): boolean {
    const next = "SELECT queue FROM events WHERE job = ? AND state = 'queued' LIMIT 1";
    return (
      this.db.all(`SELECT 1 FROM events WHERE finished IS NULL AND queue = (${next}) AND held LIMIT 1`, job).length > 0
    );
  }

  /** Returns the first clients whose events in this job are in this state. */
  targetsIn(job: number, state: State, limit: number): string[] {
    return this.db
      .all<Row>("SELECT target FROM events WHERE job = ? AND state = ? LIMIT ?", job, state, limit)
      .map(({ target }) => target);
  }

  counts(job: number): Record<State, number> {
    const rows = this.db.all<{ state: State; count: number }>(
      "SELECT state, count(*) AS count FROM events WHERE job = ? GROUP BY state",
      job,
    );
    const pairs = STATES.map((state) => [state, rows.find((row) => row.state === state)?.count ?? 0]);
    return Object.fromEntries(pairs);
  }

  /** The events that take a place in the batch: those that are running, and those that may be. */
  started(job: number): Row[] {
    return this.db.all("SELECT * FROM events WHERE job = ? AND busyUntil IS NOT NULL", job);
  }

  /** The unfinished events whose clients have since been sent something newer for the same noun. */
  overtaken(job: number): Row[] {
    return this.db.all(
      "SELECT * FROM events WHERE job = ? AND state = 'queued' AND overtakenBy NOT NULL ORDER BY seq",
      job,
    );
  }

  /**
   * Finds the calls that have been sent to the same noun since this event of a job. Returns the id of the latest such
   * job or event for each client.
   */
  async laterCalls({ seq, job }: Row): Promise<Map<string, string>> {
    const sql = `${SENT} AND e.seq > ?1 AND e.seq <= ?1 + 500 AND e.job IS NOT ?2
                 AND e.changes = (SELECT changes FROM events WHERE seq = ?3) ORDER BY e.seq`;
    const nextAfter = (last: number): number | undefined =>
      this.db.all<Row>("SELECT seq FROM events WHERE seq > ? ORDER BY seq LIMIT 1", last)[0]?.seq;
    const latest = new Map<string, string>();
    for (let first = nextAfter(seq); first; first = nextAfter(first + 499)) {
      for (const { client, id } of this.db.all<{ client: string; id: string }>(sql, first - 1, job, seq))
        latest.set(client, id);
      await pause();
    }
    return latest;
  }

  /**
   * Before these events are purged, notes their ids in the failed events of older jobs that they have overtaken. It
   * must be called within the transaction that purges them.
   */
  noteOvertakers(purged: readonly number[]): void {
    const sql = `UPDATE events INDEXED BY events_unsuccessful SET overtakenBy = newer.id
                 FROM (${SENT} AND e.seq IN (SELECT value FROM json_each(?))) AS newer
                 WHERE job IS NOT NULL AND ${FAILED}
                   AND newer.client = target AND newer.changes = events.changes AND newer.seq > events.seq`;
    this.db.change(sql, JSON.stringify(purged));
  }

  /** Adds a job and returns its `seq`. It must be called within a transaction. */
  insert({ id, target, call, batch, maxFailures, accepted, expires, owner, sender }: NewJob): number {
    const sql = `INSERT INTO jobs (id, target, call, state, batch, maxFailures, strikes, accepted, expires, owner, sender)
                 VALUES (?, ?, ?, 'running', ?, ?, 0, ?, ?, ?, ?) RETURNING seq`;
    return (
      this.db.all<Job>(
        sql,
        id,
        target,
        call,
        batchOf({ batch, maxFailures }) ?? null,
        maxFailures ?? null,
        accepted,
        expires,
        owner,
        sender,
      )[0] as Job
    ).seq;
  }

  /**
   * Updates a job's state. It must be called within the transaction in which one of the job's events finished or was
   * lost.
   */
  settle(job: number, failed: boolean): void {
    // The column `strikes` counts the failures since the job was accepted or last resumed.
    const count = "UPDATE jobs SET strikes = strikes + 1 WHERE seq = ? RETURNING strikes AS failures, maxFailures";
    const [now] = failed ? this.db.all<Rollout & { failures: number }>(count, job) : [];
    // An event that is being sent counts as unstarted, since it may yet come back as not sent.
    const unstarted =
      "SELECT 1 FROM events WHERE job = ?1 AND (state = 'delivering' OR state = 'queued' AND attempts = 0)";
    if (now && mustStop(now, now.failures))
      this.db.all(
        `UPDATE jobs SET state = 'stopped' WHERE seq = ?1 AND state = 'running' AND EXISTS (${unstarted})`,
        job,
      );
    if (this.db.all("SELECT 1 FROM events WHERE job = ? AND state IN ('queued', 'delivering') LIMIT 1", job).length)
      return;
    // A job that left no client out is done, however many failed.
    const leftOut = "SELECT 1 FROM events WHERE job = ?2 AND state IN ('expired', 'cancelled')";
    this.db.all(
      `UPDATE jobs SET finished = ?1,
         state = CASE WHEN state = 'cancelled' OR (state = 'stopped' AND EXISTS (${leftOut})) THEN state ELSE 'done' END
       WHERE seq = ?2`,
      Date.now(),
      job,
    );
  }

  /** Resumes a stopped job, which gets its whole allowance of failures again. */
  async resume({ seq }: Job, { batch, maxFailures }: Rollout = {}): Promise<void> {
    const sql = `UPDATE jobs SET state = 'running', strikes = 0, batch = coalesce(?, batch), maxFailures = coalesce(?, maxFailures)
                 WHERE seq = ? AND state = 'stopped' AND finished IS NULL`;
    await this.db.write(() => this.db.all(sql, batch ?? null, maxFailures ?? null, seq), true);
  }

  /** Deletes the jobs that finished before this time. Their replies have been purged already. */
  async purge(before: number): Promise<void> {
    const old = this.db.all<Job>("SELECT seq FROM jobs WHERE finished <= ? LIMIT 200", before);
    if (!old.length) return;
    const { db } = this;
    await db.write(function* (): Steps<void> {
      for (const { seq } of old) {
        db.change("DELETE FROM requests WHERE seq = (SELECT request FROM events WHERE job = ? LIMIT 1)", seq);
        const some = "SELECT seq FROM events WHERE job = ? LIMIT 200";
        do {
          db.change(`DELETE FROM replies WHERE seq IN (${some})`, seq);
          yield;
        } while (db.change(`DELETE FROM events WHERE seq IN (${some})`, seq));
        db.change("DELETE FROM jobs WHERE seq = ?", seq);
      }
    }, false);
  }
}
