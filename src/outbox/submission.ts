import { randomHex } from "../base/random.ts";
import type { Rollout } from "../base/rollout.ts";
import type { Steps } from "../base/slices.ts";
import { Refused } from "../event/failure.ts";
import type { Journal } from "../storage/journal.ts";
import type { JobTable } from "./job-table.ts";
import { type Head, type Job, type Row, STEP_ROWS } from "./schema.ts";

export interface Submission {
  readonly head: Head;
  readonly body: Uint8Array;
  /**
   * The clients to send to, or a refusal. The refusal counts only if the key does not name an event that exists
   * already.
   */
  readonly targets: readonly string[] | Refused;
  readonly ttlMs: number;
  readonly sender?: string;
  /** For a retry, this is the job whose unsuccessful clients are the targets. */
  readonly retries?: Job;
  /** The job to create, if the submission is a fan-out. */
  readonly job: (Rollout & { readonly target: string }) | undefined;
  /** The request's Idempotency-Key. A key belongs to its `caller`, which is a digest of the credentials. */
  readonly key: { readonly value: string; readonly caller: string; readonly fingerprint: string } | undefined;
}

/** The disk space that is reckoned for an event's row and its index entries. */
const ROW_BYTES = 512;

/** Writes a submission's events, or finds those that its key already names. Throws `Refused`. */
export function* admit(
  db: Journal,
  jobs: JobTable,
  quota: number,
  { head, body, targets, ttlMs, key, job, sender: by, retries }: Submission,
): Steps<{ rows: Row[]; added: boolean }> {
  const owner = head.token?.id ?? null;
  // A line feed separates the key from its caller, since no header can hold one. A key that is stored without a caller
  // is from a restpipe that did not tell callers apart.
  const owned = key && `${key.value}\n${key.caller}`;
  const lookup = "SELECT * FROM events WHERE key = ? OR key = ? ORDER BY seq";
  const earlier = key && owned ? db.all<Row & { fingerprint: string }>(lookup, owned, owner ? owned : key.value) : [];
  if (earlier.some(({ fingerprint }) => fingerprint !== key?.fingerprint)) {
    throw new Refused("Conflict", "That Idempotency-Key was used for a different request. Use a new key.");
  }
  if (earlier.length) return { rows: earlier, added: false };
  if (targets instanceof Refused) throw targets;
  const again = retries && jobs.at(retries.seq)?.retriedAs;
  if (again) throw new Refused("Conflict", `The job has been retried already, as ${again}.`);
  const text = JSON.stringify(head);
  const sender = by ?? null;
  if (db.usedBytes() + text.length + body.length + targets.length * ROW_BYTES > quota) {
    throw new Refused(
      "InsufficientStorage",
      `The outbox is full (--outbox-quota ${quota} bytes). Space frees as events are delivered and their results purged.`,
    );
  }
  db.checkRoom(body.length + targets.length * ROW_BYTES);
  const request =
    db.all<{ seq: number }>("INSERT INTO requests (head, body) VALUES (?, ?) RETURNING seq", text, body)[0]?.seq ?? 0;
  const now = Date.now();
  const call = `${head.verb.toUpperCase()} ${head.path}`.slice(0, 200);
  const sql = `INSERT INTO events (id, target, call, request, state, attempts, accepted, expires, key, fingerprint, job, owner, sender)
                 VALUES (?, ?, ?, ?, 'queued', 0, ?, ?, ?, ?, ?, ?, ?) RETURNING *`;
  // The time comes first to keep the index of ids in order, and the rest makes an id unique across nodes.
  const id = (): string => now.toString(16).padStart(12, "0") + randomHex(10);
  const expires = now + Math.round(ttlMs);
  const jobSeq = job ? jobs.insert({ ...job, id: id(), call, accepted: now, expires, owner, sender }) : null;
  if (retries) {
    db.change("UPDATE jobs SET retriedAs = (SELECT id FROM jobs WHERE seq = ?) WHERE seq = ?", jobSeq, retries.seq);
  }
  const rows: Row[] = [];
  for (const target of targets) {
    const values = [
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
      sender,
    ];
    if (rows.push(...db.all<Row>(sql, ...values)) % STEP_ROWS === 0) yield;
  }
  return { rows, added: true };
}
