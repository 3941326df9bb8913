// What the page reads of the routes under /_/. It is compiled for a browser, so it cannot import the node's own types.

type Time = string | null;
export type Schema = {
  [keyword: string]: unknown;
  anyOf?: Schema[];
  enum?: unknown[];
  properties?: Record<string, Schema>;
};
export type MethodRow = {
  parameters: string[];
  required: number;
  summary: string | null;
  body?: Schema;
  returns?: Schema;
};
export type Noun = { noun: string; kind: string; verbs: string[]; methods?: Record<string, MethodRow> };
export type ChartPoint = { time: number } & Record<string, number | undefined>;
export type FailedCall = Record<"time" | "id" | "direction" | "peer" | "call" | "message", string> & { status: number };
export type CallTally = { inflight: number; buckets: number[]; outcomes: { ok: number } };
export type Roster = Record<"connected" | "absent" | "invited" | "pending" | "matched", number> & {
  clients: PeerRow[];
  unanswered: string[];
};
export type PeerPast = {
  minutes: ChartPoint[];
  connections: Record<"connectedAt" | "endedAt" | "address" | "reason", string>[];
};

export interface PeerRow
  extends Partial<Record<"connectedSince" | "lastSeen" | "invitedUntil" | "certificateExpires", Time>> {
  name: string;
  state: string;
  address?: string | null;
  version?: string | null;
  server?: string;
  degraded?: string[];
  protocol?: number | null;
  roundTripMs?: number | null;
  inflight?: number;
  labels?: Record<string, string>;
  facts?: Record<string, string>;
  invite?: string;
  fingerprint?: string;
  duplicate?: boolean;
  warning?: string;
  offers?: Noun[] | null;
  history?: PeerPast;
}

export interface JobRow extends Record<"id" | "state" | "target" | "call" | "acceptedAt", string> {
  counts: Record<"queued" | "delivering", number>;
  failures: number;
  firstFailures: Record<"client" | "event" | "message", string>[];
}

/** A scoped token's has `token`, and no figures. */
export interface NodeStatus extends Record<"role" | "name" | "version" | "time", string> {
  healthy: boolean;
  uptimeMs: number;
  token?: string;
  server?: PeerRow;
  calls?: Record<"sent" | "received", CallTally>;
  failures: FailedCall[];
  outbox: { depth: number; oldestSeconds: number };
  degraded?: string[];
}
