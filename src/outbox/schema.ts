import type { PipeEvent } from "../event/types.ts";

export const STATES = ["queued", "delivering", "done", "failed", "expired", "cancelled"] as const;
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
  /** In a job: its client vanished while it ran, and has stayed away for longer than the timeout. */
  readonly lost: 0 | 1;
  /** The id of the scoped token that it was sent with. */
  readonly owner: string | null;
}

/** What is sent, apart from the body. The events of one fan-out share it. */
export type Head = Pick<PipeEvent, "verb" | "path" | "query" | "contentType" | "headers" | "token"> & {
  timeoutMs: number;
  firm: boolean;
};

export interface Job {
  readonly seq: number;
  readonly id: string;
  /** The selector. */
  readonly target: string;
  readonly call: string;
  readonly state: "running" | "done" | "stopped" | "cancelled";
  readonly batch: number | null;
  readonly maxFailures: number | null;
  /** Failures since it was accepted or last resumed. */
  readonly strikes: number;
  readonly accepted: number;
  readonly expires: number;
  readonly owner: string | null;
  /** When its last event finished. */
  readonly finished: number | null;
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
];
