import { messageOf } from "../../base/errors.ts";
import type { Stamped } from "../../base/names.ts";
import { Refused } from "../../event/failure.ts";
import { readVersioned, versioned } from "../../storage/versioned.ts";
import type { Audit, AuditNote } from "../../telemetry/audit-entry.ts";
import type { Signed } from "../statement.ts";
import type { TrackAction, TrackKind, TrackName } from "../tracks.ts";

/** The name of the record of scripts. No deployment can have this name. */
const SCRIPTS = "@scripts";

/** A statement for a deployment, with what it says. */
export interface Issued {
  readonly signed: Signed;
  readonly sequence: number;
  readonly content: string;
  /** Hosts on which this revision failed. If one of them takes a later revision, the fault was not that host's. */
  readonly failedOn?: readonly string[] | undefined;
}

/**
 * A host's place in the batch, and the sequence that it was given. At `trial` the code has begun to run there. A host
 * that is `lost` went away during its trial. It has been counted as a failure, and takes up no room in the batch.
 */
export type Place = readonly [host: string, sequence: number, stage?: "trial" | "lost"];

/** A deployment and its rollout. They are one value, so that a place in the batch is taken in one step, on any server. */
export interface DeploymentRecord {
  readonly name: string;
  /** The highest sequence that has been used. It stays when the deployment is removed. */
  readonly sequence: number;
  /** The newest revision. It is null once the deployment has been removed. */
  readonly newest: Issued | null;
  /** The good revisions before the newest, latest first. */
  readonly earlier: readonly Issued[];
  readonly to: string;
  /** The sequence since which `to` has been unchanged. A record from 1.1.0 has none. */
  readonly selectedSince?: number | undefined;
  /**
   * The time when the deployment was removed, or any later sequence that a host had then. The removal covers all
   * statements up to this number.
   */
  readonly removedAt?: number | undefined;
  /** The statement that was in force when the deployment was removed. */
  readonly removed?: Signed | undefined;
  readonly batch: number;
  readonly maxFailures: number;
  readonly settle: number;
  readonly deployedAt: number;
  readonly trying: readonly Place[];
  /** How many hosts have failed to take the newest revision, since it was deployed or its rollout was resumed. */
  readonly failures: number;
  /**
   * Hosts whose crashes no longer count, because they are among the `failures` already, or were crashing when the
   * rollout was resumed.
   */
  readonly excused: readonly string[];
  /**
   * Whether the newest revision counts as good. It does once it has been on every connected host that could take it,
   * with no stop.
   */
  readonly completed: boolean;
  /**
   * Whether the rollout has stopped. A record from 1.1.0 lacks this field, and has stopped if it has too many
   * `failures`.
   */
  readonly stopped?: boolean | undefined;
  /** The sequence with which this rollout began, if that is not the newest one. A change to another track renews it. */
  readonly since?: number | undefined;
  /** The canary, and then the pins. The other fields are those of the stable track. */
  readonly tracks?: readonly TrackRecord[] | undefined;
  /** Latest first. It stays when the deployment is removed. */
  readonly history?: readonly HistoryEntry[] | undefined;
}

/** What each track has of its own. */
export type RolloutState = Omit<
  StandingRecord,
  "name" | "to" | "sequence" | "earlier" | "selectedSince" | "removedAt" | "removed" | "tracks" | "history"
>;

export type TrackRecord = RolloutState & TrackName;

/** One change that a person has made. */
export interface HistoryEntry {
  readonly sequence: number;
  readonly at: number;
  readonly action: TrackAction;
  readonly track: TrackKind;
  readonly to: string;
  readonly content: string;
  readonly key: string;
  readonly sender: string;
  readonly message?: string | undefined;
  readonly commit?: string | undefined;
  /** What became of the rollout that it began, once that no longer stands. */
  readonly ended?: string | undefined;
}

export type StandingRecord = DeploymentRecord & { readonly newest: Issued };

export function isStanding(record: DeploymentRecord | undefined): record is StandingRecord {
  return !!record?.newest;
}

/** The revisions that a server keeps for a deployment. */
export function keptOf({ newest, earlier, tracks = [] }: StandingRecord): Issued[] {
  return [newest, ...earlier, ...tracks.map((track) => track.newest)];
}

/** A script that hosts may fetch. */
export interface KeptScript {
  readonly content: string;
  readonly to: string;
  readonly expires: number;
  readonly deferred: boolean;
}

/** Named values in the ledger, which a cluster shares. */
export interface ValueRegister {
  readonly listeners: { push(listener: (changed: readonly Stamped[]) => void): unknown };
  all(): readonly Stamped[];
  get(name: string): Stamped | undefined;
  /** This must be awaited before a change. */
  ready(): Promise<void>;
  change(decide: () => Iterable<readonly [name: string, value: string | null]>): unknown;
}

/**
 * Replaces a value, with no other server's change in between. `decide` may run more than once, and returns `undefined`
 * to leave the value as it is.
 */
export type AtomicChange = (name: string, decide: (value: string | null) => string | undefined) => Promise<void>;

/** The deployments and the scripts that are on offer, or else the rollouts of settings. */
export class DeploymentRecords {
  scripts: readonly KeptScript[] = [];
  private readonly byName = new Map<string, DeploymentRecord>();

  /** `atomic` is missing if this server is not in a cluster. */
  constructor(
    private readonly register: ValueRegister,
    private readonly atomic: AtomicChange | undefined,
    private readonly trail: { audit: Audit; commit(note: AuditNote | undefined, change: () => void): Promise<void> },
    changed: () => void,
  ) {
    this.read(register.all());
    register.listeners.push((values) => {
      this.read(values);
      changed();
    });
  }

  get(name: string): DeploymentRecord | undefined {
    return this.byName.get(name);
  }

  standing(): StandingRecord[] {
    return [...this.byName.values()].filter(isStanding);
  }

  /** Every content that a deployment or a script still needs. */
  contents(): Set<string> {
    const issued = this.standing().flatMap(keptOf);
    return new Set(
      [...issued, ...this.scripts.filter(({ expires }) => expires > Date.now())].map(({ content }) => content),
    );
  }

  /** Throws `Refused`, or what `decide` throws. */
  change(
    name: string,
    decide: (record: DeploymentRecord | undefined) => DeploymentRecord | undefined,
    note?: AuditNote,
  ): Promise<void> {
    return this.replace(name, decide, note);
  }

  changeScripts(
    decide: (scripts: readonly KeptScript[]) => readonly KeptScript[] | undefined,
    note?: AuditNote,
  ): Promise<void> {
    return this.replace<{ scripts: readonly KeptScript[] }>(
      SCRIPTS,
      (old) => {
        const scripts = decide(old?.scripts.filter(({ expires }) => expires > Date.now()) ?? []);
        return scripts && { scripts };
      },
      note,
    );
  }

  private async replace<Value extends object>(
    name: string,
    decide: (old: Value | undefined) => Value | undefined,
    note: AuditNote | undefined,
  ): Promise<void> {
    let next: Value | undefined;
    const onText = (text: string | null): string | undefined => {
      const old = readVersioned<Value>(text);
      if (text && !old)
        throw new Refused("Conflict", `The record of ${name} is from a newer restpipe. Upgrade this server.`);
      next = decide(old);
      return next && versioned(next);
    };
    // In a cluster the change is made in NATS, so its audit entry cannot share its transaction and has to follow it.
    if (this.atomic) return this.atomic(name, onText).then(() => next && note && this.trail.audit(note));
    await this.register.ready();
    const value = onText(this.register.get(name)?.value ?? null);
    if (value)
      await this.trail
        .commit(note, () => this.register.change(() => [[name, value]]))
        .catch((error) => {
          throw new Refused("InsufficientStorage", messageOf(error));
        });
  }

  private read(values: readonly Stamped[]): void {
    for (const { name, value } of values) {
      const record = readVersioned<DeploymentRecord & { scripts: KeptScript[] }>(value);
      if (name === SCRIPTS) this.scripts = record?.scripts ?? [];
      else if (record) this.byName.set(name, record);
      else this.byName.delete(name);
    }
  }
}
