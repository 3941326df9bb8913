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
  widened?: string[];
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
  replaces?: boolean;
  bytes?: number;
  heartbeatSeconds?: number;
  schedules?: ScheduleRow[];
  duplicate?: boolean;
  warning?: string;
  offers?: Noun[] | null;
  /** For a token that sees more offers than it may call. */
  callable?: Noun[];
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

export interface ScheduleRow extends Record<"method" | "cron", string>, Record<"tz" | "next", Time> {
  deployment?: string;
  last: { at: string; outcome: string; cause?: string } | null;
}

export interface HostRow extends Record<"client" | "state", string>, Record<"revision" | "cause", string | null> {
  version?: string;
  track?: string;
  failedAt?: string;
}

export interface TrackRow extends Record<"track" | "to" | "state" | "revision", string> {
  counts: Record<string, number>;
  figures?: Record<"calls" | "errors" | "restarts", number>;
}

export interface DeploymentRow
  extends Record<"name" | "to" | "state" | "revision" | "deployedAt" | "key", string>,
    Record<"matched" | "batch" | "maxFailures" | "settle", number> {
  counts: Record<string, number>;
  trying: string[];
  previous: string | null;
  settings?: string;
  hosts: HostRow[];
  /** A rollout of settings has none. */
  tracks?: TrackRow[];
}

export type Rollouts = Partial<Record<"deployments" | "settings", DeploymentRow[]>>;

export interface PastChange
  extends Record<"action" | "track" | "revision" | "sender", string>,
    Record<"at" | "message" | "commit" | "outcome", string | null> {
  sequence: number;
  kept: boolean;
}

export interface SettingRow extends Record<"to" | "value", string | null> {
  key: string;
  secret: boolean;
  beats?: (string | null)[];
}

export interface ShownInvite extends Record<"id" | "name" | "state", string>, Record<"used" | "uses", number> {
  expires: Time;
  labels: Record<string, string>;
}

type ShownScope = Record<"to" | "handlers", string[]>;

export interface TokenRow extends ShownScope, Record<"name" | "state", string>, Record<"created" | "expires", Time> {
  grants: ShownScope[];
  can: string[];
}

export interface RotationRow extends Partial<Record<"beganAt" | "endedAt" | "lateUntil", Time>> {
  phase: string | null;
  nodes: (Record<"name" | "role" | "state", string> & { moved: boolean; cause: string | null })[];
  invites: ShownInvite[];
}

export interface TrailRows {
  entries: (Record<"at" | "by" | "action" | "outcome", string> & Record<"client" | "detail", string | null>)[];
  earlier: string | null;
  actions: string[];
  unanswered: string[];
}

/** A scoped token's has `token`, and no figures. */
export interface NodeStatus extends Record<"role" | "name" | "version", string> {
  time?: string;
  healthy: boolean;
  uptimeMs: number;
  token?: string;
  can?: string[];
  deploys?: boolean;
  notConnected?: string;
  server?: PeerRow;
  calls?: Record<"sent" | "received", CallTally>;
  failures?: FailedCall[];
  outbox: { depth: number; oldestSeconds: number };
  degraded?: string[];
}
