import type { PipeEvent, TokenRef } from "../event/types.ts";

export const STATES = ["queued", "delivering", "done", "failed", "expired", "cancelled"] as const;
export const JOB_STATES = ["running", "done", "stopped", "cancelled"] as const;
export type State = (typeof STATES)[number];

export interface Row {
  readonly seq: number;
  readonly id: string;
  readonly target: string;
  readonly call: string;
  readonly request: number;
  readonly state: State;
  /** Deliveries that may have reached a handler. */
  readonly attempts: number;
  readonly accepted: number;
  readonly expires: number;
  readonly attempted: number | null;
  readonly finished: number | null;
  readonly status: number | null;
  readonly code: number | null;
  readonly job: number | null;
  /** For `any:`, the client that it was last sent to. */
  readonly chosen: string | null;
  /**
   * Set if the event's client vanished while it ran, and stayed away for longer than the timeout. Only an event in a
   * job or for `any:` can be lost.
   */
  readonly lost: 0 | 1;
  /**
   * The queue that the event is in. That is its target's queue, except that a lost event for `any:` moves to the queue
   * of its chosen client.
   */
  readonly queue: string;
  /**
   * While a delivery may be running, this is the time by which it must be over. Until then the event has a place in its
   * batch.
   */
  readonly busyUntil: number | null;
  /** Set if the event was queued in a backup that has been restored, so it may have run without a trace here. */
  readonly restored: 0 | 1;
  /** In a stopped job: the id of the newest job or event that has since been sent to the same noun and client. */
  readonly overtakenBy: string | null;
  /** The id of the scoped token that it was sent with. */
  readonly owner: string | null;
  /** Who sent it, as the audit trail names them. */
  readonly sender: string | null;
  /** Set if the event is from a backup and waits to be released. The events behind it in its queue wait too. */
  readonly held: 0 | 1;
}

/** What is sent, apart from the body. The events of one fan-out share it. */
export type Head = Pick<PipeEvent, "verb" | "path" | "query" | "contentType" | "headers"> & {
  token?: TokenRef | undefined;
  timeoutMs: number;
  firm: boolean;
};

export interface Job {
  readonly seq: number;
  readonly id: string;
  /** The selector. */
  readonly target: string;
  readonly call: string;
  readonly state: (typeof JOB_STATES)[number];
  readonly batch: number | null;
  readonly maxFailures: number | null;
  readonly accepted: number;
  readonly expires: number;
  readonly owner: string | null;
  readonly sender: string | null;
  /** The id of the job that has tried its unsuccessful clients again. */
  readonly retriedAs: string | null;
  /** When its last event finished. */
  readonly finished: number | null;
}

export function mayHaveRun({ attempts, restored }: Row): boolean {
  return attempts > 0 || restored === 1;
}

export const MIGRATIONS = [
  `CREATE TABLE requests (seq INTEGER PRIMARY KEY AUTOINCREMENT, head TEXT NOT NULL, body BLOB);
   CREATE TABLE events (
     seq INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT NOT NULL UNIQUE, target TEXT NOT NULL, call TEXT NOT NULL,
     request INTEGER NOT NULL, state TEXT NOT NULL, attempts INTEGER NOT NULL, accepted INTEGER NOT NULL,
     expires INTEGER NOT NULL, attempted INTEGER, finished INTEGER, status INTEGER, code INTEGER, key TEXT, fingerprint TEXT
   );
   CREATE TABLE replies (seq INTEGER PRIMARY KEY, reply TEXT NOT NULL, body BLOB);
   CREATE INDEX events_queue ON events (target, seq) WHERE finished IS NULL;
   CREATE INDEX events_expiry ON events (expires) WHERE finished IS NULL;
   CREATE INDEX events_request ON events (request) WHERE finished IS NULL;
   CREATE INDEX events_finished ON events (finished) WHERE finished IS NOT NULL;
   CREATE INDEX events_key ON events (key) WHERE key IS NOT NULL;`,
  `CREATE TABLE jobs (
     seq INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT NOT NULL UNIQUE, target TEXT NOT NULL, call TEXT NOT NULL,
     state TEXT NOT NULL, batch INTEGER, maxFailures INTEGER, strikes INTEGER NOT NULL, accepted INTEGER NOT NULL,
     expires INTEGER NOT NULL, finished INTEGER
   );
   CREATE INDEX jobs_finished ON jobs (finished) WHERE finished IS NOT NULL;
   ALTER TABLE events ADD COLUMN job INTEGER;
   ALTER TABLE events ADD COLUMN chosen TEXT;
   ALTER TABLE events ADD COLUMN lost INTEGER NOT NULL DEFAULT 0;
   ALTER TABLE events ADD COLUMN purged INTEGER NOT NULL DEFAULT 0;
   CREATE INDEX events_job ON events (job, state, attempts) WHERE job IS NOT NULL;
   DROP INDEX events_finished;
   CREATE INDEX events_finished ON events (finished) WHERE finished IS NOT NULL AND purged = 0;`,
  `ALTER TABLE events ADD COLUMN owner TEXT;
   ALTER TABLE jobs ADD COLUMN owner TEXT;`,
  `ALTER TABLE events ADD COLUMN busyUntil INTEGER;
   ALTER TABLE events ADD COLUMN restored INTEGER NOT NULL DEFAULT 0;
   ALTER TABLE events ADD COLUMN overtakenBy TEXT;
   ALTER TABLE events ADD COLUMN queue TEXT AS (iif(lost AND chosen IS NOT NULL, chosen, target));
   ALTER TABLE events ADD COLUMN changes TEXT AS (iif(call GLOB 'GET *' OR call GLOB 'HEAD *', NULL,
     rtrim(replace(replace(replace(substr(substr(call, 1, instr(call || '//', '//') - 1), instr(call, ' ') + 1),
       '/', '_'), '-', '_'), '.', '_'), '_')));
   DROP INDEX events_queue;
   CREATE INDEX events_queue ON events (queue, seq) WHERE finished IS NULL;
   CREATE INDEX events_busy ON events (job) WHERE busyUntil IS NOT NULL;
   UPDATE events SET busyUntil = attempted + (SELECT head ->> 'timeoutMs' FROM requests WHERE seq = request)
     WHERE finished IS NULL AND attempts > 0 AND NOT lost;
   UPDATE events SET overtakenBy = newer.id
     FROM (SELECT max(e.seq) AS seq, coalesce(e.chosen, e.target) AS client, e.changes, coalesce(j.id, e.id) AS id
           FROM events e LEFT JOIN jobs j ON j.seq = e.job WHERE e.attempts > 0 GROUP BY 2, 3) AS newer
     WHERE finished IS NULL AND newer.client = target AND newer.changes = events.changes AND newer.seq > events.seq;`,
  `ALTER TABLE events ADD COLUMN sender TEXT;
   ALTER TABLE events ADD COLUMN held INTEGER NOT NULL DEFAULT 0;
   ALTER TABLE jobs ADD COLUMN sender TEXT;
   ALTER TABLE jobs ADD COLUMN retriedAs TEXT;
   CREATE INDEX events_held ON events (held) WHERE held AND finished IS NULL;
   CREATE INDEX events_unsuccessful ON events (job)
     WHERE job IS NOT NULL AND (lost OR code != 0 OR status >= 400) AND (finished IS NULL OR code != 0 OR status >= 400);`,
];

/** How many rows a long transaction handles between two pauses. */
export const STEP_ROWS = 50;

export type SizedRow = Row & { readonly size: number; readonly timeoutMs: number };
