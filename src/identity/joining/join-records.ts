import { LIMITS } from "../../base/limits.ts";
import type { Ledger } from "../../storage/ledger.ts";
import { Records } from "../../storage/records.ts";
import { BY_CLIENT } from "../../storage/register.ts";
import type { PassingNames } from "../names/name-table.ts";

/** How a host came by its name. */
export interface JoinRecord {
  /** The hash of the invite. */
  readonly invite: string;
  /** The SHA-256 of its public key. */
  readonly key: string;
  readonly generation: number;
  readonly at: number;
  readonly shared: boolean;
  readonly ephemeral?: number | undefined;
  /** The name has had only ephemeral certificates, so when it lapses nothing need remember it. */
  readonly passing?: boolean | undefined;
}

/** A host that waits for `ca approve`. */
export interface Applicant {
  readonly name: string;
  readonly invite: string;
  readonly key: string;
  readonly address: string;
  readonly since: number;
  readonly turnedDown?: boolean;
}

/** The short form of a key's hash, which people compare. */
export function fingerprintOf(key: string): string {
  return key.slice(0, 24);
}

/** The hosts that invites have let in, by name, and those that wait, by key. */
export class JoinRecords implements PassingNames {
  readonly joined: Records<JoinRecord>;
  readonly applicants: Records<Applicant>;
  private readonly nameByKey = new Map<string, string>();
  private readonly keyByName = new Map<string, string>();

  constructor(ledger: Ledger) {
    this.joined = new Records(ledger.declare("entry", BY_CLIENT));
    this.applicants = new Records(ledger.declare("applicant"));
    this.joined.register.listeners.push((changed) => {
      for (const { name } of changed) {
        const entry = this.joined.get(name);
        const old = this.keyByName.get(name) ?? "";
        if (this.nameByKey.get(old) === name) this.nameByKey.delete(old);
        this.keyByName.delete(name);
        if (!entry) continue;
        this.nameByKey.set(entry.key, name);
        this.keyByName.set(name, entry.key);
      }
    });
  }

  isPassing(name: string): boolean {
    return !!this.joined.get(name)?.passing;
  }

  makeLasting(name: string): void {
    const record = this.joined.get(name);
    if (record?.passing) this.joined.set(name, { ...record, passing: false });
  }

  /** The name that this invite has given to this key. */
  nameOf(invite: string, key: string): string | undefined {
    const name = this.nameByKey.get(key);
    return name !== undefined && this.joined.get(name)?.invite === invite ? name : undefined;
  }

  /** How long ago it was last recorded as asking. */
  ageOf(key: string): number {
    return Date.now() - (this.applicants.register.get(key)?.stamp ?? 0);
  }

  /** The hosts that have asked of late, including those that were turned down. */
  recent(): Applicant[] {
    return [...this.applicants.byName.values()].filter(({ key }) => this.ageOf(key) < LIMITS.pendingSeconds * 1000);
  }

  dropOld(): void {
    this.applicants.register.dropWhere((name) => this.ageOf(name) >= LIMITS.pendingSeconds * 1000);
  }
}
