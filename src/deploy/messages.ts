import { LIMITS } from "../base/limits.ts";
import { shortened } from "../base/shorten.ts";
import { isRecord } from "../offers/json-schema.ts";
import { isHash } from "./blocks.ts";
import type { PrunedTree } from "./settings/tree.ts";
import { isRolloutName, type Signed } from "./statement.ts";

// What a server and a host tell each other. docs/protocol.md has the same in words.

/** The first `Hello.level` that knows them. */
export const DEPLOY_LEVEL = 3;
/** The first at which a server answers a holding's `ping`. */
export const PING_LEVEL = 4;
/** The first at which a host takes settings, and can change tracks with no new statement. */
export const SETTINGS_LEVEL = 4;
/** The largest size of a report, and of a list of orders. */
export const MESSAGE_BYTES = 1024 * 1024;
/** The largest size of a `SealingClaim`. */
export const CLAIM_BYTES = 16 * 1024;

/** A statement that a host did not take. It `counts` against the rollout if the code was at fault, or may have been. */
export interface Declined {
  readonly sequence: number;
  readonly cause: string;
  readonly counts: boolean;
  /** That of the order, if it had one. */
  readonly variant?: string | undefined;
}

/** How a host came by a deployment. It stays when the deployment is dropped. */
export interface Assignment {
  /** The name that the host had then. A copy of its disk may have another. */
  readonly host: string;
  /** When the host took it, by its own clock. It is higher each time. */
  readonly at: number;
  /** The order's `selectedSince`. */
  readonly selectedSince: number;
  /** The keys of the facts that the deployment gives, or that changed as it was taken. */
  readonly facts: readonly string[];
}

/** One deployment on one host. */
export interface Holding {
  readonly name: string;
  /** The highest that it has taken, or 0. */
  readonly sequence: number;
  /** The content that it runs. For settings, it is the digest of the entries that the host has. */
  readonly revision: string | null;
  /** Why that is not running well. */
  readonly crash?: string | undefined;
  /** What else there is to say of a revision that it has taken. */
  readonly note?: string | undefined;
  /** Why that is not running yet, though nothing has gone wrong with its code. */
  readonly starting?: string | undefined;
  /** It has been dropped, and a process of it has yet to end. */
  readonly finishing?: boolean | undefined;
  /** What it is fetching, or has on `trial`. With `ping`, the host waits for orders, even an empty list of them. */
  readonly busy?:
    | { readonly sequence: number; readonly trial: boolean; readonly ping?: boolean | undefined }
    | undefined;
  readonly declined: readonly Declined[];
  /** In a lane's view: the host has this statement only in that it changes nothing there. No host sends this. */
  readonly unchanged?: boolean;
  /** A 1.1.0 host has none. */
  readonly assignment?: Assignment | undefined;
}

export interface HostReport {
  /** Why it takes no code at all. */
  readonly unable?: string | undefined;
  readonly holdings: readonly Holding[];
  /** The host's `Hello.level`. A 1.1.0 host does not say. */
  readonly level?: number | undefined;
  /** The `key` and the `mark` of its `SealingClaim`. */
  readonly sealing?: { readonly key: string; readonly mark: string } | undefined;
}

/** A server's answer to a report. */
export interface ReportReceipt {
  /** The server lacks the claim that the report refers to. */
  readonly wantsClaim?: boolean | undefined;
}

/** Of two reports on one pipe, the one with the higher `serial` is the later. */
export type NumberedReport = HostReport & { readonly serial: number };

/** A host's own part of a deployment's settings. */
export interface SettingsGrant {
  readonly tree: PrunedTree;
  /** By the id of each secret: its opener, sealed to the host. */
  readonly seals: Readonly<Record<string, string>>;
}

export interface TakeOrder {
  readonly name: string;
  readonly action: "take";
  readonly signed: Signed;
  readonly sequence: number;
  readonly settle: number;
  /** The sequence from which the deployment has had its present selector. */
  readonly selectedSince?: number | undefined;
  /** Where one sequence can mean different things for a host, this says which is meant. */
  readonly variant?: string | undefined;
  /** Only an order for settings has this. */
  readonly grant?: SettingsGrant | undefined;
  /** Newer settings than the host has. A revision that fails with the host's values is tried with these. */
  readonly orWith?: TakeOrder | undefined;
  /** The host runs this content already, and is only to note the later statement. */
  readonly renews?: boolean | undefined;
  /** When this changes, the host begins its `DeploymentFigures` anew. */
  readonly countsFrom?: number | undefined;
}

/** `keep` ends an attempt. A deployment that the orders do not name stays as it is. */
export type Order = TakeOrder | { readonly name: string; readonly action: "keep" | "drop" };

/** A host asks for blocks of a deployment's revision, or with no `name`, of a script. */
export interface BlockRequest {
  readonly name?: string | undefined;
  readonly content: string;
  readonly hashes: readonly string[];
}

/** The newest revision, and the good ones before it. */
export const MOST_DECLINED = 1 + LIMITS.earlierRevisions;

function causeIn(given: unknown): string | undefined {
  return typeof given === "string" && given ? shortened(given, LIMITS.faultCharacters) : undefined;
}

function sequenceIn(given: unknown): number {
  return Number.isSafeInteger(given) ? Math.max(0, Number(given)) : 0;
}

function recordsIn(given: unknown, most: number): Record<string, unknown>[] {
  return (Array.isArray(given) ? given : []).filter(isRecord).slice(0, most);
}

export function readDeclined(given: unknown): Declined[] {
  return recordsIn(given, MOST_DECLINED).map(({ sequence, cause, counts, variant }) => ({
    sequence: sequenceIn(sequence),
    cause: causeIn(cause) ?? "",
    counts: !!counts,
    variant: isHash(variant) ? variant : undefined,
  }));
}

export function readAssignment(given: unknown): Assignment | undefined {
  if (!isRecord(given)) return undefined;
  const keys = Array.isArray(given.facts) ? given.facts.slice(0, 2 * LIMITS.facts) : [];
  return {
    host: String(given.host).slice(0, 255),
    at: sequenceIn(given.at),
    selectedSince: sequenceIn(given.selectedSince),
    facts: keys.map((key) => String(key).slice(0, LIMITS.labelCharacters)),
  };
}

function readBusy(given: unknown): Holding["busy"] {
  if (!isRecord(given)) return undefined;
  return { sequence: sequenceIn(given.sequence), trial: !!given.trial, ping: !!given.ping || undefined };
}

function readHolding(given: Record<string, unknown>): Holding {
  return {
    name: String(given.name),
    sequence: sequenceIn(given.sequence),
    revision: isHash(given.revision) ? given.revision : null,
    crash: causeIn(given.crash),
    note: causeIn(given.note),
    starting: causeIn(given.starting),
    finishing: !!given.finishing || undefined,
    busy: readBusy(given.busy),
    declined: readDeclined(given.declined),
    assignment: readAssignment(given.assignment),
  };
}

/** Whether there is anything that an order to drop it would end. */
export function isInUse(holding: Holding | undefined): boolean {
  return !!holding && !!(holding.revision || holding.busy || holding.crash || holding.declined.length);
}

function readSealing(given: unknown): HostReport["sealing"] {
  return isRecord(given) ? { key: String(given.key).slice(0, 64), mark: String(given.mark).slice(0, 64) } : undefined;
}

/** What is well-formed of a host's report, within bounds. */
export function readReport(given: unknown): HostReport {
  const { unable, holdings, level, sealing } = isRecord(given) ? given : ({} as Record<string, unknown>);
  const named = recordsIn(holdings, 4 * LIMITS.deployments).filter(({ name }) => isRolloutName(name));
  return {
    unable: causeIn(unable),
    holdings: named.map(readHolding),
    level: sequenceIn(level) || undefined,
    sealing: readSealing(sealing),
  };
}
