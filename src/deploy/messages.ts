import { LIMITS } from "../base/limits.ts";
import { isDeploymentName } from "../base/names.ts";
import { isRecord } from "../offers/json-schema.ts";
import { isHash } from "./blocks.ts";
import type { Signed } from "./statement.ts";

// What a server and a host tell each other. docs/protocol.md has the same in words.

/** The first `Hello.level` that knows them. */
export const DEPLOY_LEVEL = 3;
/** Of a report, and of orders. */
export const MESSAGE_BYTES = 1024 * 1024;

/** A statement that a host did not take. It `counts` against the rollout if the code was at fault, or may have been. */
export interface Declined {
  readonly sequence: number;
  readonly cause: string;
  readonly counts: boolean;
}

/** One deployment on one host. */
export interface Holding {
  readonly name: string;
  /** The highest that it has taken, or 0. */
  readonly sequence: number;
  /** The content that it runs. */
  readonly revision: string | null;
  /** Why that is not running well. */
  readonly crash?: string | undefined;
  /** What else there is to say of a revision that it has taken. */
  readonly note?: string | undefined;
  /** What it is fetching, or has on `trial`. */
  readonly busy?: { readonly sequence: number; readonly trial: boolean } | undefined;
  readonly declined: readonly Declined[];
}

export interface HostReport {
  /** Why it takes no code at all. */
  readonly unable?: string | undefined;
  readonly holdings: readonly Holding[];
}

/** Of two reports on one pipe, the one with the higher `serial` is the later. */
export type NumberedReport = HostReport & { readonly serial: number };

/** `keep` ends an attempt. A deployment that the orders do not name stays as it is. */
export type Order =
  | { readonly name: string; readonly action: "keep" | "drop" }
  | {
      readonly name: string;
      readonly action: "take";
      readonly signed: Signed;
      readonly sequence: number;
      readonly settle: number;
    };

/** A host asks for blocks of a deployment's revision, or with no `name`, of a script. */
export interface BlockRequest {
  readonly name?: string | undefined;
  readonly content: string;
  readonly hashes: readonly string[];
}

/** The newest revision, and the last good one. */
export const MOST_DECLINED = 2;

function causeIn(given: unknown): string | undefined {
  return typeof given === "string" && given ? given.slice(0, LIMITS.faultCharacters).toWellFormed() : undefined;
}

function sequenceIn(given: unknown): number {
  return Number.isSafeInteger(given) ? Math.max(0, Number(given)) : 0;
}

function recordsIn(given: unknown, most: number): Record<string, unknown>[] {
  return (Array.isArray(given) ? given : []).filter(isRecord).slice(0, most);
}

export function readDeclined(given: unknown): Declined[] {
  return recordsIn(given, MOST_DECLINED).map(({ sequence, cause, counts }) => ({
    sequence: sequenceIn(sequence),
    cause: causeIn(cause) ?? "",
    counts: !!counts,
  }));
}

/** What is well-formed of a host's report, within bounds. */
export function readReport(given: unknown): HostReport {
  const { unable, holdings } = isRecord(given) ? given : ({} as Record<string, unknown>);
  const named = recordsIn(holdings, 2 * LIMITS.deployments).filter(({ name }) => isDeploymentName(name));
  return {
    unable: causeIn(unable),
    holdings: named.map(({ name, sequence, revision, crash, note, busy, declined }) => ({
      name: String(name),
      sequence: sequenceIn(sequence),
      revision: isHash(revision) ? revision : null,
      crash: causeIn(crash),
      note: causeIn(note),
      busy: isRecord(busy) ? { sequence: sequenceIn(busy.sequence), trial: !!busy.trial } : undefined,
      declined: readDeclined(declined),
    })),
  };
}
