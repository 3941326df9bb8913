import { existsSync, rmSync, statSync } from "node:fs";
import { mapInSlices, pause, type Steps } from "../base/slices.ts";
import { isUnsuccessful } from "../event/failure.ts";
import type { Reply } from "../event/types.ts";
import { Journal } from "../storage/journal.ts";
import { JobTable } from "./job-table.ts";
import type { SizedRow } from "./schema.ts";
import { type Head, type Job, MIGRATIONS, mayHaveRun, type Row, STEP_ROWS, type State } from "./schema.ts";
import { afterEarlierRun, fromStored, type StoredReply, toStored } from "./stored-reply.ts";
import { admit, type Submission } from "./submission.ts";

/** The events of a job that has stopped step aside, unless they may be running already. */
const MAY_START = "(job IS NULL OR attempts > 0 OR (SELECT state FROM jobs WHERE jobs.seq = job) != 'stopped')";

const SWEEP_ROWS = 1000;
/**
 * The ending of a file beside an outbox that was restored by a restpipe too old to open that outbox. The file is empty
 * unless the events are to be held.
 */
export const RESTORED_MARK = "-restored";

/** The sender's deferred events, on disk. */
export class Store {
  /** Told once of each event that reaches its last state, or is lost. */
  onOutcome: (row: Row) => void = () => {};
  /** Told of every event that reaches its last state, is lost, or gives up its place in a batch. */
  onChange: (row: Row) => void = () => {};
  readonly jobs: JobTable;
  /** Events that are not finished. */
  depth: number;

  private constructor(
    readonly db: Journal,
    private readonly quota: number,
  ) {
    this.jobs = new JobTable(db);
    this.depth =
      this.db.all<{ count: number }>("SELECT count(*) AS count FROM events WHERE finished IS NULL")[0]?.count ?? 0;
  }

  static async open(path: string, quota: number): Promise<Store> {
    const journal = await Journal.open(path, "the outbox", MIGRATIONS);
    // A delivery that the last process had started has an unknown outcome, and keeps its attempt.
    const requeue = "UPDATE events SET state = 'queued' WHERE finished IS NULL AND state = 'delivering'";
    await journal
      .write(() => journal.database.run(requeue), false)
      .catch(async (error) => {
        await journal.close();
        throw error;
      });
    const store = new Store(journal, quota);
    if (existsSync(path + RESTORED_MARK)) {
      await store.markRestored(statSync(path + RESTORED_MARK).size > 0);
      rmSync(path + RESTORED_MARK);
    }
    return store;
  }

  /** Replies are never refused, so when they have filled the quota twice over, delivery waits for a purge. */
  get overflowing(): boolean {
    return this.db.usedBytes() > 2 * this.quota + 1024 * 1024;
  }

  /** Resolves once the events are on disk. Throws `Refused`, and then has accepted nothing. */
  async accept(submission: Submission): Promise<Row[]> {
    const { rows, added, cancelled } = await this.db.write(() => this.admitInPlace(submission), true);
    if (added) this.depth += rows.length;
    await this.tellOf(cancelled);
    return rows;
  }

  get(id: string): Row | undefined {
    return this.db.all<Row>("SELECT * FROM events WHERE id = ?", id)[0];
  }

  /** Newest first. */
  async list(state: string | null, target: string | null, owner: string | null, limit: number): Promise<Row[]> {
    const sql = `SELECT * FROM events WHERE seq BETWEEN ?5 - 999 AND ?5
      AND (?1 IS NULL OR state = ?1) AND (?2 IS NULL OR target = ?2) AND (?3 IS NULL OR owner = ?3) ORDER BY seq DESC LIMIT ?4`;
    const upTo = (seq: number): number | undefined =>
      this.db.all<Row>("SELECT seq FROM events WHERE seq <= ? ORDER BY seq DESC LIMIT 1", seq)[0]?.seq;
    const rows: Row[] = [];
    for (let top = upTo(Number.MAX_SAFE_INTEGER); top && rows.length < limit; top = upTo(top - 1000)) {
      if (rows.length || state || target || owner) await pause();
      rows.push(...this.db.all<Row>(sql, state, target, owner, limit - rows.length, top));
    }
    return rows;
  }

  next(queue: string): Row | undefined {
    return this.db.all<Row>(
      `SELECT * FROM events WHERE finished IS NULL AND queue = ? AND ${MAY_START} ORDER BY seq LIMIT 1`,
      queue,
    )[0];
  }

  /** The first unfinished events of a queue, each with the size of its request and its timeout. */
  upcoming(queue: string, count: number): SizedRow[] {
    const sql = `SELECT next.*, length(head) + coalesce(length(body), 0) AS size, head ->> 'timeoutMs' AS timeoutMs
      FROM (SELECT * FROM events WHERE finished IS NULL AND queue = ? AND ${MAY_START} ORDER BY seq LIMIT ?) AS next
      JOIN requests ON requests.seq = next.request ORDER BY next.seq`;
    return this.db.all<SizedRow>(sql, queue, count);
  }

  queues(): string[] {
    return this.db.all<Row>("SELECT DISTINCT queue FROM events WHERE finished IS NULL").map(({ queue }) => queue);
  }

  /** The ids of the scoped tokens that have unfinished events. */
  owners(): string[] {
    const sql = "SELECT DISTINCT owner FROM events WHERE finished IS NULL AND owner IS NOT NULL";
    return this.db.all<{ owner: string }>(sql).map(({ owner }) => owner);
  }

  oldestAccepted(): number | undefined {
    return this.db.all<Row>("SELECT accepted FROM events WHERE finished IS NULL ORDER BY request LIMIT 1")[0]?.accepted;
  }

  head({ request }: Row): Head {
    return JSON.parse(this.db.all<{ head: string }>("SELECT head FROM requests WHERE seq = ?", request)[0]?.head ?? "");
  }

  body({ request }: Row): Uint8Array | undefined {
    return (
      this.db.all<{ body: Uint8Array | null }>("SELECT body FROM requests WHERE seq = ?", request)[0]?.body ?? undefined
    );
  }

  bodyBytes({ request }: Row): number {
    return (
      this.db.all<{ size: number }>("SELECT length(body) AS size FROM requests WHERE seq = ?", request)[0]?.size ?? 0
    );
  }

  /** Returns the bodies of the unfinished events for one call, such as `POST @run`. */
  async queuedBodies(call: string): Promise<Uint8Array[]> {
    const sql = `SELECT request, call FROM events INDEXED BY events_request
                 WHERE finished IS NULL AND request > ? ORDER BY request LIMIT 1000`;
    const bodies: Uint8Array[] = [];
    for (let rows = this.db.all<Row>(sql, 0); rows.length; rows = this.db.all<Row>(sql, rows.at(-1)?.request ?? 0)) {
      const requests = new Map(rows.filter((row) => row.call === call).map((row) => [row.request, row]));
      for (const row of requests.values()) bodies.push(this.body(row) ?? new Uint8Array());
      await pause();
    }
    return bodies;
  }

  replyBytes({ seq }: Row): number {
    return this.db.all<{ size: number }>("SELECT length(body) AS size FROM replies WHERE seq = ?", seq)[0]?.size ?? 0;
  }

  /**
   * Returns an event's stored reply. Its `delivery` is true of the event's whole life, and not only of its last
   * attempt.
   */
  reply(row: Row): Reply | undefined {
    const [stored] = this.db.all<StoredReply>("SELECT reply, body FROM replies WHERE seq = ?", row.seq);
    const reply = stored && fromStored(stored);
    return reply?.delivery === "not-sent" && mayHaveRun(row) ? afterEarlierRun(reply) : reply;
  }

  /**
   * Counts an attempt before it is made, and syncs that to the disk. If a power cut erased the attempt, the event would
   * seem `not-sent`, and `any:` could choose a second client. Resolves with false if the event is no longer queued.
   */
  begin({ seq, id, job }: Row, chosen: string | null, timeoutMs: number): Promise<boolean> {
    const sql = `UPDATE events SET state = 'delivering', attempts = attempts + 1, attempted = ?1, chosen = ?2,
                   busyUntil = max(coalesce(busyUntil, 0), ?1 + ?3)
                 WHERE seq = ?4 AND state = 'queued' AND ${MAY_START}`;
    // Only the events of a stopped job can be older than this one and still be in its client's queue.
    const overtake = `UPDATE events SET overtakenBy = ?1 WHERE finished IS NULL AND seq < ?2 AND job IS NOT NULL
                      AND (queue, changes) = (SELECT coalesce(chosen, target), changes FROM events WHERE seq = ?2)`;
    return this.db.write(() => {
      if (!this.db.change(sql, Date.now(), chosen, Math.ceil(timeoutMs), seq)) return false;
      this.db.change(overtake, job ? (this.jobs.at(job)?.id ?? id) : id, seq);
      return true;
    }, true);
  }

  /** Moves the time by which a delivery must be over, because the handler's method has a timeout of its own. */
  async extend({ seq }: Row, timeoutMs: number): Promise<void> {
    const sql = "UPDATE events SET busyUntil = ? WHERE seq = ? AND state = 'delivering'";
    await this.db.write(() => this.db.change(sql, Date.now() + Math.ceil(timeoutMs), seq), false);
  }

  /** Puts an event back in its queue. `row` is the event as it was before `begin`. */
  async requeue(row: Row, mayHaveArrived: boolean): Promise<void> {
    await this.db.write(() => {
      if (!mayHaveArrived) this.undoAttempt(row);
      this.db.change("UPDATE events SET state = 'queued' WHERE seq = ?", row.seq);
    }, false);
  }

  /**
   * Marks an event as lost. It then holds up no other events, and in a job it counts as a failure. It is still sent
   * again if its client returns.
   */
  async lose(row: Row): Promise<void> {
    const sql = "UPDATE events SET lost = 1, busyUntil = NULL WHERE seq = ? AND finished IS NULL";
    await this.db.write(() => this.db.change(sql, row.seq) && row.job && this.jobs.settle(row.job, !row.lost), false);
    if (!row.lost) this.onOutcome(row);
    this.onChange(row);
  }

  /**
   * Moves an event from `from` to its last state. Only a cancel is synced, since a `done` that a crash erases costs no
   * more than a redelivery.
   */
  async finish(row: Row, from: State, state: State, reply?: Reply): Promise<boolean> {
    const moved = await this.db.write(() => this.close(row, from, state, reply), state === "cancelled");
    if (!moved) return false;
    this.depth--;
    this.onOutcome(row);
    this.onChange(row);
    return true;
  }

  /** Cancels the job's events that have not started. Those that may be running go on to their end. */
  cancelJob({ seq }: Job): Promise<void> {
    return this.withdraw("seq = ?", "job = ?", seq, undefined);
  }

  /**
   * Works like `cancelJob`, but for all that a scoped token has sent. The token's unstarted events fail with this
   * reply.
   */
  withdrawOwner(owner: string, reply: Reply): Promise<void> {
    return this.withdraw("owner = ? AND finished IS NULL", "owner = ? AND finished IS NULL", owner, reply);
  }

  /**
   * Marks the unfinished events of a backup that is being restored, since any of them may have run after it was made.
   */
  async markRestored(hold = false): Promise<void> {
    const sql = "UPDATE events SET restored = 1, held = max(held, ?) WHERE finished IS NULL";
    await this.db.write(() => this.db.change(sql, Number(hold)), true);
  }

  get held(): number {
    return (
      this.db.all<{ count: number }>("SELECT count(*) AS count FROM events WHERE held AND finished IS NULL")[0]
        ?.count ?? 0
    );
  }

  /** Releases all held events, and returns how many there were. */
  release(): Promise<number> {
    const { db } = this;
    const sql =
      "UPDATE events SET held = 0 WHERE seq IN (SELECT seq FROM events WHERE held AND finished IS NULL LIMIT 200)";
    return db.write(function* (): Steps<number> {
      let count = 0;
      for (let some = db.change(sql); some; some = db.change(sql)) {
        count += some;
        yield;
      }
      return count;
    }, true);
  }

  /**
   * Copies the cancellations of `later` into this backup, which is about to take its place. What has been cancelled
   * since the backup was made must not run.
   */
  async keepCancellationsOf(later: Store): Promise<void> {
    this.depth -= await this.db.write(() => {
      for (const { id } of later.db.all<Job>("SELECT id FROM jobs WHERE state = 'cancelled'"))
        this.db.change("UPDATE jobs SET state = 'cancelled' WHERE id = ? AND finished IS NULL", id);
      return later.db.all<Row>("SELECT id FROM events WHERE state = 'cancelled'").filter(({ id }) => {
        const row = this.get(id);
        return row && this.close(row, "queued", "cancelled", undefined);
      }).length;
    }, true);
  }

  /** Expires what is overdue, frees the places of runs that must be over, and purges results older than `keepMs`. */
  async sweep(keepMs: number): Promise<void> {
    const overdue = this.db.all<Row>(
      "SELECT * FROM events WHERE finished IS NULL AND expires <= ? AND state = 'queued' LIMIT ?",
      Date.now(),
      SWEEP_ROWS,
    );
    await Promise.all(overdue.map((row) => this.finish(row, "queued", "expired")));
    const over = "finished IS NOT NULL AND busyUntil <= ?";
    if (this.db.all(`SELECT 1 FROM events INDEXED BY events_busy WHERE ${over} LIMIT 1`, Date.now()).length) {
      const release = `UPDATE events INDEXED BY events_busy SET busyUntil = NULL WHERE ${over} RETURNING *`;
      for (const row of await this.db.write(() => this.db.all<Row>(release, Date.now()), false)) this.onChange(row);
    }
    const before = Date.now() - keepMs;
    const old = this.db.all<Row>(
      "SELECT seq, job FROM events WHERE finished <= ? AND purged = 0 LIMIT ?",
      before,
      SWEEP_ROWS,
    );
    await this.jobs.purge(before);
    if (!old.length) return;
    await this.db.write(() => {
      this.jobs.noteOvertakers(old.map(({ seq }) => seq));
      for (const { seq, job } of old) {
        // A job keeps its rows, for its counts.
        this.db.change(job ? "UPDATE events SET purged = 1 WHERE seq = ?" : "DELETE FROM events WHERE seq = ?", seq);
        this.db.change("DELETE FROM replies WHERE seq = ?", seq);
      }
    }, false);
  }

  private async withdraw(jobs: string, events: string, key: string | number, reply: Reply | undefined): Promise<void> {
    await this.tellOf(await this.db.write(() => this.closeUnstarted(jobs, events, key, reply), true));
  }

  /** A retry cancels what is left of its job in the same transaction, and only once nothing can refuse it any more. */
  private *admitInPlace(submission: Submission): Steps<{ rows: Row[]; added: boolean; cancelled: Row[] }> {
    const admitted = yield* admit(this.db, this.jobs, this.quota, submission);
    const old = submission.retries;
    if (old?.finished !== null) return { ...admitted, cancelled: [] };
    return { ...admitted, cancelled: yield* this.closeUnstarted("seq = ?", "job = ?", old.seq, undefined) };
  }

  /** Tells the listeners that these events have reached their last state. */
  private async tellOf(ended: readonly Row[]): Promise<void> {
    if (!ended.length) return;
    this.depth -= ended.length;
    await mapInSlices(
      ended,
      (row) => {
        this.onOutcome(row);
        this.onChange(row);
      },
      STEP_ROWS,
    );
  }

  private *closeUnstarted(jobs: string, events: string, key: string | number, reply: Reply | undefined): Steps<Row[]> {
    this.db.change(`UPDATE jobs SET state = 'cancelled' WHERE ${jobs} AND state != 'done'`, key);
    const closed: Row[] = [];
    for (const { seq } of this.db.all<Row>(
      `SELECT seq FROM events WHERE ${events} AND state = 'queued' AND attempts = 0`,
      key,
    )) {
      const [row] = this.db.all<Row>("SELECT * FROM events WHERE seq = ?", seq);
      if (row && this.close(row, "queued", reply ? "failed" : "cancelled", reply) && closed.push(row) % STEP_ROWS === 0)
        yield;
    }
    return closed;
  }

  private undoAttempt({ seq, attempts, busyUntil }: Row): void {
    const sql = "UPDATE events SET attempts = ?, busyUntil = ? WHERE seq = ? AND state = 'delivering'";
    this.db.change(sql, attempts, busyUntil, seq);
  }

  private close(row: Row, from: State, state: State, reply: Reply | undefined): boolean {
    const { seq, request } = row;
    if (from === "delivering" && (!reply || reply.delivery === "not-sent")) this.undoAttempt(row);
    // Without an answer from its client, a job's event may be running still, and keeps its place.
    const answered = reply !== undefined && (reply.recorded || !reply.delivery);
    const sql = `UPDATE events SET state = ?, finished = ?, status = ?, code = ?, busyUntil = iif(?, NULL, busyUntil)
                 WHERE seq = ? AND state = ?`;
    const free = Number(answered || !row.job);
    if (!this.db.change(sql, state, Date.now(), reply?.status ?? null, reply?.code ?? null, free, seq, from))
      return false;
    const stored = reply && toStored(reply);
    if (stored) this.db.change("INSERT INTO replies VALUES (?, ?, ?)", seq, stored.reply, stored.body);
    const wanted = this.db.all("SELECT 1 FROM events WHERE finished IS NULL AND request = ? LIMIT 1", request).length;
    // A job that can be retried keeps its request until it is purged.
    if (!wanted && !(row.job && this.jobs.leftAnyone(row.job)))
      this.db.change("DELETE FROM requests WHERE seq = ?", request);
    if (row.job) this.jobs.settle(row.job, reply !== undefined && isUnsuccessful(reply) && !row.lost);
    return true;
  }
}
