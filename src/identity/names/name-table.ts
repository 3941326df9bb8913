import type { KnownName } from "../../access/known-names.ts";
import { messageOf } from "../../base/errors.ts";
import type { NameState, Role } from "../../base/names.ts";
import { ERASE_SIGHTING, NEVER_SEEN, type SightedNames, type Sighting } from "../../inventory/sightings.ts";
import type { Ledger, LedgerPart } from "../../storage/ledger.ts";
import { floorOf, raiseFloor } from "../../storage/register.ts";
import { log } from "../../telemetry/log.ts";
import { generationOf, isAheadOfClock, isEphemeral, nextGeneration } from "../../transport/tls/serials.ts";

// Each certificate has the generation that its name had when it was issued. To revoke a name is to raise its generation.

export interface NameRecord extends NameState, KnownName {
  /** It rises with every change to a state, so that a reader can ask for what is new. It is 0 until the name is stored. */
  readonly changed: number;
}

/** What the tombstone of a forgotten name says. */
interface ForgottenName {
  /** Certificates below this are refused. The name is known again once this has been granted. */
  readonly generation: number;
  /** It was ephemeral and stayed away, so its host may join again. */
  readonly lapsed?: boolean | undefined;
  /** An ephemeral certificate is refused unless its name is known, so this tombstone can go once the other servers have it. */
  readonly passing?: boolean | undefined;
}

/** Which names have had only ephemeral certificates. When such a name lapses, nothing need remember it. */
export interface PassingNames {
  isPassing(name: string): boolean;
  makeLasting(name: string): void;
}

/** Long enough for the other servers to hear that a name has lapsed. */
const PASSING_MS = 30_000;

const MERGE = `
  INSERT INTO names (name, role, generation, granted, changed)
  VALUES ($name, $role, $generation, $granted, (SELECT max(coalesce(max(changed), 0), ${floorOf("'names'")}) + 1 FROM names))
  ON CONFLICT DO UPDATE SET generation = max(generation, $generation), granted = max(granted, $granted), changed = excluded.changed
  WHERE $generation > generation OR $granted > granted`;

function isRevoked({ generation, granted }: NameState): boolean {
  return generation > 0 && granted < generation;
}

/** Every name that was issued, invited or seen, and its revocations. */
export class NameTable implements LedgerPart, SightedNames {
  /** They hear of the states that have changed, here or in another process. */
  readonly listeners: ((changed: readonly NameRecord[]) => void)[] = [];
  /** The names as servers share them, with the forgotten ones. */
  readonly shared = {
    listeners: this.listeners,
    get: (name: string): NameRecord | undefined => this.entries.get(name),
    all: (): NameRecord[] => [...this.entries.values()],
    ready: (): Promise<void> => this.ledger.ready(),
    merge: (states: readonly NameState[]): void => this.merge(states),
  };
  private readonly entries = new Map<string, NameRecord>();
  /** When this process heard of each of the passing tombstones. */
  private readonly passingSince = new Map<string, number>();
  private changed = 0;

  constructor(
    private readonly ledger: Ledger,
    private readonly passingNames: PassingNames,
  ) {
    ledger.attach(this);
    ledger.tombstones.register.listeners.push((changed) => {
      for (const { name } of changed) {
        this.passingSince.delete(name);
        if (this.tombstoneOf(name)?.passing) this.passingSince.set(name, performance.now());
      }
    });
  }

  /** Calls the listener with the changed names that have ever been revoked. */
  onRevoked(listener: (names: ReadonlySet<string>) => void): void {
    this.listeners.push((changed) => {
      const names = new Set(changed.flatMap(({ name, generation }) => (generation ? name : [])));
      if (names.size) listener(names);
    });
  }

  onForgotten(listener: (names: readonly string[]) => void): void {
    this.ledger.tombstones.listeners.push(listener);
  }

  /** A miss reads the disk, since the name may have been issued a moment ago. */
  get(name: string): NameRecord | undefined {
    if (!this.visible(name)) this.ledger.refresh();
    return this.visible(name);
  }

  all(): NameRecord[] {
    this.ledger.refresh();
    return this.entries
      .values()
      .filter((entry) => !this.isForgotten(entry))
      .toArray();
  }

  /** Whether nothing remains of any certificate that the name has had. */
  isUnused(name: string): boolean {
    return !this.get(name) && (!this.entries.has(name) || !!this.tombstoneOf(name)?.passing);
  }

  /** Whether this is an ephemeral certificate whose name has been forgotten for its absence, and not by an operator. */
  hasLapsed(name: string, serial: string): boolean {
    if (!isEphemeral(serial) || !this.revokes(name, serial)) return false;
    const known = this.visible(name);
    const tombstone = this.tombstoneOf(name);
    return known ? !known.revoked : (tombstone?.lapsed ?? !tombstone);
  }

  revokes(name: string, serial: string): boolean {
    const { generation = 0, revoked = false } = this.entries.get(name) ?? {};
    const own = generationOf(serial);
    if (own < (this.tombstoneOf(name)?.generation ?? 0)) return true;
    if (isEphemeral(serial)) return !this.visible(name) || revoked || own !== generation;
    // A later generation is one that a restored ledger has forgotten, unless the name stands revoked or it comes from
    // a clock that was ahead.
    return own < generation || (own > generation && (revoked || (generation > 0 && isAheadOfClock(own))));
  }

  merge(states: readonly NameState[]): void {
    this.ledger.write(() => {
      for (const state of states) this.upsert(state);
    });
  }

  /** Records that a name is issued or invited, and returns its generation. */
  grant(name: string, role: Role, { atLeast = 0, passing = false } = {}): number {
    return this.ledger.write(() => {
      const tombstone = this.get(name) ? undefined : this.tombstoneOf(name);
      const generation = Math.max(this.stored(name)?.generation ?? 0, tombstone?.generation ?? 0, atLeast);
      // A server that had not heard of the tombstone may have recorded more of the old host. A new stamp voids that too.
      if (tombstone) this.bury(name, { ...tombstone, passing: tombstone.passing && passing });
      if (!passing) this.passingNames.makeLasting(name);
      this.upsert({ name, role, generation, granted: generation });
      return generation;
    });
  }

  /** Returns false for a name that is not known. See `nextGeneration` for what the caller must then wait for. */
  revoke(name: string): boolean {
    return this.ledger.write(() => {
      const entry = this.stored(name);
      if (entry) this.upsert({ ...entry, generation: nextGeneration(Math.max(entry.generation, entry.granted)) });
      return entry !== null;
    });
  }

  /** Revokes a client, and voids all that is known of it. One that has `lapsed` was ephemeral, and stayed away. */
  forget(name: string, lapsed = false): void {
    this.ledger.write(() => {
      this.revoke(name);
      const passing = lapsed && this.passingNames.isPassing(name);
      this.bury(name, { generation: this.stored(name)?.generation ?? 1, lapsed, passing });
    });
  }

  /** A certificate can know of a later generation than a ledger that was restored from a copy. */
  learn(name: string, serial: string): void {
    const generation = generationOf(serial);
    if (generation <= Math.max(0, this.entries.get(name)?.granted ?? 0)) return;
    try {
      this.merge([{ name, role: "client", generation, granted: generation }]);
    } catch (error) {
      log.warn(`Cannot record that older certificates of ${name} are revoked: ${messageOf(error)}`);
    }
  }

  /** Deletes the passing names whose tombstones are `keepMs` old, and drops those. Tidy the ledger first. Throws `UserError`. */
  deletePassing(keepMs = PASSING_MS): void {
    const due = [...this.passingSince].flatMap(([name, at]) => (performance.now() - at >= keepMs ? name : []));
    if (!due.length) return;
    const { passed, deleted } = this.ledger.write(() => {
      const database = this.ledger.database();
      // Some may have been forgotten for good since, and some may have been granted anew.
      const passed = due.filter((name) => this.passingSince.has(name));
      const deleted = passed.filter((name) => !this.get(name));
      raiseFloor(database, "names", this.changed);
      for (const name of deleted) database.query("DELETE FROM names WHERE name = ?").run(name);
      return { passed, deleted };
    });
    const states = deleted.flatMap((name) => this.entries.get(name) ?? []);
    for (const name of deleted) this.entries.delete(name);
    if (states.length) this.announce(states);
    this.ledger.tombstones.register.drop(passed);
  }

  sightingOf(name: string): Sighting | undefined {
    return this.entries.get(name);
  }

  wasForgotten(name: string): boolean {
    return this.entries.has(name) && !this.visible(name);
  }

  setSighting(name: string, sighting: Partial<Sighting>): void {
    const unknown = { name, role: "client", generation: 0, granted: -1, revoked: false, changed: 0 } as const;
    this.entries.set(name, { ...unknown, ...NEVER_SEEN, ...this.entries.get(name), ...sighting });
  }

  store(name: string): void {
    const entry = this.entries.get(name);
    if (entry && !entry.changed) this.upsert(entry);
  }

  read(): (() => void) | undefined {
    const rows = this.ledger
      .database()
      .query<NameRecord, [number]>("SELECT * FROM names WHERE changed > ? ORDER BY changed")
      .all(this.changed)
      .map((row) => ({ ...row, revoked: isRevoked(row) }));
    for (const row of rows) {
      const { lastSeen = null, address = null, expires = null } = this.entries.get(row.name) ?? {};
      const isSeenSince = (lastSeen ?? 0) > (row.lastSeen ?? 0);
      this.entries.set(row.name, isSeenSince ? { ...row, lastSeen, address, expires } : row);
      this.changed = row.changed;
    }
    return rows.length ? (): void => this.announce(rows) : undefined;
  }

  restart(): void {
    this.changed = 0;
    this.merge(this.shared.all());
  }

  private announce(changed: readonly NameRecord[]): void {
    for (const listener of this.listeners) listener(changed);
  }

  private tombstoneOf(name: string): ForgottenName | undefined {
    return this.ledger.tombstones.get(name);
  }

  private isForgotten({ name, granted }: NameState): boolean {
    return granted < (this.tombstoneOf(name)?.generation ?? -1);
  }

  private visible(name: string): NameRecord | undefined {
    const entry = this.entries.get(name);
    return entry && !this.isForgotten(entry) ? entry : undefined;
  }

  private bury(name: string, tombstone: ForgottenName): void {
    this.ledger.database().query(ERASE_SIGHTING).run(name);
    this.ledger.tombstones.set(name, tombstone);
  }

  private stored(name: string): NameState | null {
    return this.ledger.database().query<NameState, [string]>("SELECT * FROM names WHERE name = ?").get(name);
  }

  private upsert({ name, role, generation, granted }: NameState): void {
    this.ledger.database().query(MERGE).run({ name, role, generation, granted });
  }
}
