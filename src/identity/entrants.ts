import { LIMITS } from "../base/limits.ts";
import { Records, type Register } from "./registers.ts";

/** How a host came by its name. */
export interface Entry {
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

/** As people compare it. */
export function fingerprintOf(key: string): string {
  return key.slice(0, 24);
}

/** The hosts that invites have let in, by name, and those that wait, by key. */
export class Entrants {
  readonly entries: Records<Entry>;
  readonly applicants: Records<Applicant>;
  private readonly nameByKey = new Map<string, string>();
  private readonly keyByName = new Map<string, string>();

  constructor(entries: Register, applicants: Register) {
    this.entries = new Records(entries);
    this.applicants = new Records(applicants);
    entries.listeners.push((changed) => {
      for (const { name } of changed) {
        const entry = this.entries.get(name);
        const old = this.keyByName.get(name) ?? "";
        if (this.nameByKey.get(old) === name) this.nameByKey.delete(old);
        this.keyByName.delete(name);
        if (!entry) continue;
        this.nameByKey.set(entry.key, name);
        this.keyByName.set(name, entry.key);
      }
    });
  }

  /** The name that this invite has given to this key. */
  nameOf(invite: string, key: string): string | undefined {
    const name = this.nameByKey.get(key);
    return name !== undefined && this.entries.get(name)?.invite === invite ? name : undefined;
  }

  /** How long ago it was last recorded as asking. */
  ageOf(key: string): number {
    return Date.now() - (this.applicants.register.get(key)?.stamp ?? 0);
  }

  /** Those that have asked of late, the ones that were turned down too. */
  recent(): Applicant[] {
    return [...this.applicants.byName.values()].filter(({ key }) => this.ageOf(key) < LIMITS.pendingSeconds * 1000);
  }

  dropOld(): void {
    this.applicants.register.dropWhere((name) => this.ageOf(name) >= LIMITS.pendingSeconds * 1000);
  }
}
