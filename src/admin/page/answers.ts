// What the page reads of the routes under /_/. It is compiled for a browser, so it cannot import the node's own types.

import type { JobFigures } from "../../base/progress-words.ts";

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
  query?: Schema;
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

export interface JobRow extends JobFigures, Record<"id" | "target" | "call" | "acceptedAt" | "expiresAt", string> {
  owner: string | null;
  retriedAs?: string;
  finishedAt: Time;
  batch: number | null;
  maxFailures: number | null;
  firstFailures: Record<"client" | "event" | "message", string>[];
  newer?: { id: string; clients: string[] }[];
  newerForRetry?: JobRow["newer"];
  matched?: number;
  events?: (Record<"id" | "target" | "state", string> & {
    status: number | null;
    delivery?: string;
    held?: boolean;
    cause?: string;
  })[];
}

export interface DeploymentRow extends Record<"name" | "to" | "state" | "revision" | "deployedAt" | "key", string> {
  counts: Record<string, number>;
  trying: string[];
  matched: number;
  hosts: (Record<"client" | "state", string> & Record<"revision" | "cause" | "version", string | null>)[];
}

export interface TrailRows {
  entries: (Record<"at" | "by" | "action" | "outcome", string> & Record<"client" | "detail", string | null>)[];
  unanswered: string[];
}

/** A scoped token's has `token`, and no figures. */
export interface NodeStatus extends Record<"role" | "name" | "version" | "time", string> {
  healthy: boolean;
  uptimeMs: number;
  token?: string;
  can?: string[];
  deploys?: boolean;
  notConnected?: string;
  server?: PeerRow;
  calls?: Record<"sent" | "received", CallTally>;
  failures: FailedCall[];
  outbox: { depth: number; oldestSeconds: number };
  degraded?: string[];
}
