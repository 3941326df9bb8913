import { randomHex } from "../base/random.ts";
import { isUnsuccessful, Refused } from "../event/failure.ts";
import type { Reply, Rollout } from "../event/types.ts";
import { Journal } from "../storage/journal.ts";
import { JobTable } from "./job-table.ts";
import type { Head, Job, Row, State } from "./schema.ts";
import { MIGRATIONS } from "./schema.ts";
import { fromStored, type StoredReply, toStored } from "./stored-reply.ts";

export interface Submission {
  readonly head: Head;
  readonly body: Uint8Array;
  /** A refusal counts only if the key does not name an event that exists already. */
  readonly targets: readonly string[] | Refused;
  readonly ttlMs: number;
  /** For a fan-out. */
  readonly job: (Partial<Rollout> & { readonly target: string }) | undefined;
  /** A key belongs to its `caller`, a digest of the credentials. */
  readonly key: { readonly value: string; readonly caller: string; readonly fingerprint: string } | undefined;
}

/** The events of a job that has stopped step aside, unless they may be running already. */
const MAY_START = "(job IS NULL OR attempts > 0 OR (SELECT state FROM jobs WHERE jobs.seq = job) != 'stopped')";

/** An event's row and its index entries. */
const ROW_BYTES = 512;
const SWEEP_ROWS = 2000;

/** The sender's deferred events, on disk. */
export class Store {
  /** Told of every event that reaches its last state. */
  onFinish: (row: Row) => void = () => {};
  readonly jobs: JobTable;
  /** Events that are not finished. */
  depth: number;

  private constructor(
    readonly journal: Journal,
    private readonly quota: number,
  ) {
    this.jobs = new JobTable(journal);
    this.depth =
      this.all<{ count: number }>("SELECT count(*) AS count FROM events WHERE finished IS NULL")[0]?.count ?? 0;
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
    return new Store(journal, quota);
  }

  /** Replies are never refused, so when they have filled the quota twice over, delivery waits for a purge. */
  get overflowing(): boolean {
    return this.journal.usedBytes() > 2 * this.quota + 1024 * 1024;
  }

  /** Resolves once the events are on disk. Throws `Refused`, and then has accepted nothing. */
  async accept(submission: Submission): Promise<Row[]> {
    const { rows, added } = await this.journal.write(() => this.insert(submission), true);
    if (added) this.depth += rows.length;
    return rows;
  }

  get(id: string): Row | undefined {
    return this.all<Row>("SELECT * FROM events WHERE id = ?", id)[0];
  }

  /** Newest first. */
  list(state: string | null, target: string | null, owner: string | null, limit: number): Row[] {
    return this.all(
      "SELECT * FROM events WHERE (?1 IS NULL OR state = ?1) AND (?2 IS NULL OR target = ?2) AND (?3 IS NULL OR owner = ?3) ORDER BY seq DESC LIMIT ?4",
      state,
      target,
      owner,
      limit,
    );
  }

  next(target: string): Row | undefined {
    return this.all<Row>(
      `SELECT * FROM events WHERE finished IS NULL AND target = ? AND ${MAY_START} ORDER BY seq LIMIT 1`,
      target,
    )[0];
  }

  targets(): string[] {
    return this.all<Row>("SELECT DISTINCT target FROM events WHERE finished IS NULL").map(({ target }) => target);
  }

  oldestAccepted(): number | undefined {
    return this.all<Row>("SELECT accepted FROM events WHERE finished IS NULL ORDER BY request LIMIT 1")[0]?.accepted;
  }

  head({ request }: Row): Head {
    return JSON.parse(this.all<{ head: string }>("SELECT head FROM requests WHERE seq = ?", request)[0]?.head ?? "");
  }

  body({ request }: Row): Uint8Array | undefined {
    return (
      this.all<{ body: Uint8Array | null }>("SELECT body FROM requests WHERE seq = ?", request)[0]?.body ?? undefined
    );
  }

  bodyBytes({ request }: Row): number {
    return this.all<{ size: number }>("SELECT length(body) AS size FROM requests WHERE seq = ?", request)[0]?.size ?? 0;
  }

  replyBytes({ seq }: Row): number {
    return this.all<{ size: number }>("SELECT length(body) AS size FROM replies WHERE seq = ?", seq)[0]?.size ?? 0;
  }

  reply({ seq }: Row): Reply | undefined {
    const [stored] = this.all<StoredReply>("SELECT reply, body FROM replies WHERE seq = ?", seq);
    return stored && fromStored(stored);
  }

  /** Counts the attempt before it is made, in case it kills this process too. False if the event is no longer queued. */
  begin({ seq }: Row, chosen: string | null): Promise<boolean> {
    const sql = `UPDATE events SET state = 'delivering', attempts = attempts + 1, attempted = ?, chosen = ?
                 WHERE seq = ? AND state = 'queued' AND ${MAY_START}`;
    // A choice that was forgotten would be made anew, and the event could run on two clients.
    return this.journal.write(() => this.run(sql, Date.now(), chosen, seq) > 0, chosen !== null);
  }

  async requeue({ seq }: Row, mayHaveArrived: boolean): Promise<void> {
    await this.journal.write(
      () =>
        this.run(
          "UPDATE events SET state = 'queued', attempts = attempts - ? WHERE seq = ?",
          mayHaveArrived ? 0 : 1,
          seq,
        ),
      false,
    );
  }

  /** Moves an event from `from` to its last state. A lost `done` costs a redelivery, so only a cancel is synced. */
  async finish(row: Row, from: State, state: State, reply?: Reply): Promise<boolean> {
    const moved = await this.journal.write(() => this.close(row, from, state, reply), state === "cancelled");
    if (!moved) return false;
    this.depth--;
    this.onFinish(row);
    return true;
  }

  /** Cancels the job's events that have not started. Those that may be running go on to their end. */
  async cancelJob({ seq }: Job): Promise<void> {
    const cancelled = await this.journal.write(() => {
      this.run("UPDATE jobs SET state = 'cancelled' WHERE seq = ? AND state != 'done'", seq);
      const rows = this.all<Row>("SELECT * FROM events WHERE job = ? AND state = 'queued' AND attempts = 0", seq);
      return rows.filter((row) => this.close(row, "queued", "cancelled", undefined));
    }, true);
    this.depth -= cancelled.length;
    for (const row of cancelled) this.onFinish(row);
  }

  /** For a backup that takes the place of `later`: what has been cancelled since must not run. */
  async keepCancellationsOf(later: Store): Promise<void> {
    this.depth -= await this.journal.write(() => {
      for (const { id } of later.all<Job>("SELECT id FROM jobs WHERE state = 'cancelled'"))
        this.run("UPDATE jobs SET state = 'cancelled' WHERE id = ? AND finished IS NULL", id);
      return later.all<Row>("SELECT id FROM events WHERE state = 'cancelled'").filter(({ id }) => {
        const row = this.get(id);
        return row && this.close(row, "queued", "cancelled", undefined);
      }).length;
    }, true);
  }

  /** Expires what is overdue, and purges results older than `keepMs`. */
  async sweep(keepMs: number): Promise<void> {
    const overdue = this.all<Row>(
      "SELECT * FROM events WHERE finished IS NULL AND expires <= ? AND state = 'queued' LIMIT ?",
      Date.now(),
      SWEEP_ROWS,
    );
    await Promise.all(overdue.map((row) => this.finish(row, "queued", "expired")));
    const before = Date.now() - keepMs;
    const old = this.all<Row>(
      "SELECT seq, job FROM events WHERE finished <= ? AND purged = 0 LIMIT ?",
      before,
      SWEEP_ROWS,
    );
    if (!old.length) return this.jobs.purge(before);
    await this.journal.write(() => {
      for (const { seq, job } of old) {
        // A job keeps its rows, for its counts.
        this.run(job ? "UPDATE events SET purged = 1 WHERE seq = ?" : "DELETE FROM events WHERE seq = ?", seq);
        this.run("DELETE FROM replies WHERE seq = ?", seq);
      }
    }, false);
  }

  private insert({ head, body, targets, ttlMs, key, job }: Submission): { rows: Row[]; added: boolean } {
    const owner = head.token?.id ?? null;
    // A header cannot hold a line feed. A key stored without one is from a restpipe that did not tell callers apart.
    const owned = key && `${key.value}\n${key.caller}`;
    const lookup = "SELECT * FROM events WHERE key = ? OR key = ? ORDER BY seq";
    const earlier =
      key && owned ? this.all<Row & { fingerprint: string }>(lookup, owned, owner ? owned : key.value) : [];
    if (earlier.some(({ fingerprint }) => fingerprint !== key?.fingerprint)) {
      throw new Refused("Conflict", "That Idempotency-Key was used for a different request. Use a new key.");
    }
    if (earlier.length) return { rows: earlier, added: false };
    if (targets instanceof Refused) throw targets;
    const text = JSON.stringify(head);
    if (this.journal.usedBytes() + text.length + body.length + targets.length * ROW_BYTES > this.quota) {
      throw new Refused(
        "InsufficientStorage",
        `The outbox is full (--outbox-quota ${this.quota} bytes). Space frees as events are delivered and their results purged.`,
      );
    }
    this.journal.checkRoom(body.length + targets.length * ROW_BYTES);
    const request =
      this.all<{ seq: number }>("INSERT INTO requests (head, body) VALUES (?, ?) RETURNING seq", text, body)[0]?.seq ??
      0;
    const now = Date.now();
    const call = `${head.verb.toUpperCase()} ${head.path}`.slice(0, 200);
    const sql = `INSERT INTO events (id, target, call, request, state, attempts, accepted, expires, key, fingerprint, job, owner)
                 VALUES (?, ?, ?, ?, 'queued', 0, ?, ?, ?, ?, ?, ?) RETURNING *`;
    // The time comes first to keep the index of ids in order, and the rest makes an id unique across nodes.
    const id = (): string => now.toString(16).padStart(12, "0") + randomHex(10);
    const expires = now + Math.round(ttlMs);
    const jobSeq = job ? this.jobs.insert({ ...job, id: id(), call, accepted: now, expires, owner }) : null;
    const rows = targets.flatMap((target) =>
      this.all<Row>(
        sql,
        id(),
        target,
        call,
        request,
        now,
        expires,
        owned ?? null,
        key?.fingerprint ?? null,
        jobSeq,
        owner,
      ),
    );
    return { rows, added: true };
  }

  private close(row: Row, from: State, state: State, reply: Reply | undefined): boolean {
    const { seq, request } = row;
    const undelivered = from === "delivering" && reply?.delivery === "not-sent" ? 1 : 0;
    const sql =
      "UPDATE events SET state = ?, finished = ?, status = ?, code = ?, attempts = attempts - ? WHERE seq = ? AND state = ?";
    if (!this.run(sql, state, Date.now(), reply?.status ?? null, reply?.code ?? null, undelivered, seq, from))
      return false;
    const stored = reply && toStored(reply);
    if (stored) this.run("INSERT INTO replies VALUES (?, ?, ?)", seq, stored.reply, stored.body);
    this.run(
      "DELETE FROM requests WHERE seq = ?1 AND NOT EXISTS (SELECT 1 FROM events WHERE finished IS NULL AND request = ?1)",
      request,
    );
    if (row.job) this.jobs.settle(row.job, reply !== undefined && isUnsuccessful(reply) && !row.lost);
    return true;
  }

  private all<Result>(sql: string, ...values: (string | number | Uint8Array | null)[]): Result[] {
    return this.journal.database.query<Result, typeof values>(sql).all(...values);
  }

  private run(sql: string, ...values: (string | number | Uint8Array | null)[]): number {
    return this.journal.database.query(sql).run(...values).changes;
  }
}
