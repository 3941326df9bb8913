import type { Database } from "bun:sqlite";
import { join } from "node:path";
import { messageOf } from "../base/errors.ts";
import type { NameState, Role } from "../base/names.ts";
import { type Format, openDatabase } from "../storage/database.ts";
import { log } from "../telemetry/log.ts";
import { generationOf } from "./names.ts";

export interface Entry extends NameState {
  readonly revoked: boolean;
  readonly expires: number | null;
  readonly lastSeen: number | null;
  readonly address: string | null;
  /** Rises with every change to a state, so that a reader can ask for what is new. */
  readonly changed: number;
}

export interface Invite {
  readonly name: string;
  readonly generation: number;
  readonly expires: number;
  /** The key of whoever used it. */
  readonly publicKey: string | null;
}

export const LEDGER_FILE = "ledger.db";

const FORMAT: Format = {
  what: "the ledger of names",
  pragmas: "PRAGMA busy_timeout = 5000; PRAGMA synchronous = FULL; PRAGMA cache_size = -512",
  migrations: [
    `CREATE TABLE names (
       name TEXT PRIMARY KEY, role TEXT NOT NULL, generation INTEGER NOT NULL, granted INTEGER NOT NULL,
       expires INTEGER, lastSeen INTEGER, address TEXT, changed INTEGER NOT NULL
     ) WITHOUT ROWID;
     CREATE INDEX names_changed ON names (changed);
     CREATE TABLE invites (
       hash TEXT PRIMARY KEY, name TEXT NOT NULL, generation INTEGER NOT NULL, expires INTEGER NOT NULL, publicKey TEXT
     ) WITHOUT ROWID;`,
  ],
};

const MERGE = `
  INSERT INTO names (name, role, generation, granted, changed)
  VALUES ($name, $role, $generation, $granted, (SELECT coalesce(max(changed), 0) + 1 FROM names))
  ON CONFLICT DO UPDATE SET generation = max(generation, $generation), granted = max(granted, $granted), changed = excluded.changed
  WHERE $generation > generation OR $granted > granted`;

/** Kept this long past their expiry, to tell their holders why they no longer work. */
const OLD_INVITES_MS = 30 * 86_400_000;
const SIGHTINGS_MS = 2000;
/** A name that is lost in a crash would be looked up in DNS, so it waits only for those that arrive with it. */
const NEW_NAME_MS = 20;

function isRevoked({ generation, granted }: NameState): boolean {
  return generation > 0 && granted < generation;
}

/** Every name that was issued, invited or seen, and its revocations. `ca` commands and a running server share it. */
export class Ledger {
  /** Called with the states that changed, here or in another process. */
  readonly listeners: ((changed: readonly Entry[]) => void)[] = [];
  private readonly entries = new Map<string, Entry>();
  private readonly sightings = new Set<string>();
  private timer: Timer | undefined;
  private urgent = false;
  private changed = 0;

  private constructor(private readonly database: Database) {
    this.refresh();
  }

  /** With no directory it is held in memory only. */
  static async open(dir: string | undefined): Promise<Ledger> {
    return new Ledger(await openDatabase(dir === undefined ? ":memory:" : join(dir, LEDGER_FILE), FORMAT));
  }

  /** Called with the changed names that have ever been revoked. */
  onRevoked(listener: (names: ReadonlySet<string>) => void): void {
    this.listeners.push((changed) => {
      const names = new Set(changed.flatMap(({ name, generation }) => (generation ? name : [])));
      if (names.size) listener(names);
    });
  }

  /** A miss reads the disk, since the name may have been issued a moment ago. */
  get(name: string): Entry | undefined {
    if (!this.entries.has(name)) this.refresh();
    return this.entries.get(name);
  }

  all(): Entry[] {
    this.refresh();
    return [...this.entries.values()];
  }

  revokes(name: string, serial: string): boolean {
    return generationOf(serial) < (this.entries.get(name)?.generation ?? 0);
  }

  refresh(): void {
    const rows = this.database
      .query<Entry, [number]>("SELECT * FROM names WHERE changed > ? ORDER BY changed")
      .all(this.changed)
      .map((row) => ({ ...row, revoked: isRevoked(row) }));
    for (const row of rows) {
      const unsaved = this.sightings.has(row.name) ? this.entries.get(row.name) : undefined;
      this.entries.set(
        row.name,
        unsaved ? { ...row, lastSeen: unsaved.lastSeen, address: unsaved.address, expires: unsaved.expires } : row,
      );
      this.changed = row.changed;
    }
    if (rows.length) for (const listener of this.listeners) listener(rows);
  }

  merge(states: readonly NameState[]): void {
    this.write(() => {
      for (const state of states) this.upsert(state);
    });
  }

  /** Records that a name is issued or invited, and returns its generation. */
  grant(name: string, role: Role): number {
    return this.write(() => {
      const generation = this.stored(name)?.generation ?? 0;
      this.upsert({ name, role, generation, granted: generation });
      return generation;
    });
  }

  issued(name: string, expires: number): void {
    this.database.query("UPDATE names SET expires = ? WHERE name = ?").run(expires, name);
  }

  /** Returns false for a name that is not known. */
  revoke(name: string): boolean {
    return this.write(() => {
      const entry = this.stored(name);
      if (entry) this.upsert({ ...entry, generation: Math.max(entry.generation, entry.granted) + 1 });
      return entry !== null;
    });
  }

  addInvite(hash: string, name: string, expires: number): void {
    const generation = this.grant(name, "client");
    this.write(() => {
      this.database.query("DELETE FROM invites WHERE expires < ?").run(Date.now() - OLD_INVITES_MS);
      this.database.query("INSERT INTO invites VALUES (?, ?, ?, ?, NULL)").run(hash, name, generation, expires);
    });
  }

  /** Binds a live invite to the first key that asks, and returns the invite as it then stands. */
  claimInvite(hash: string, publicKey: string): Invite | null {
    this.database
      .query("UPDATE invites SET publicKey = ? WHERE hash = ? AND publicKey IS NULL AND expires > ?")
      .run(publicKey, hash, Date.now());
    return this.database.query<Invite, [string]>("SELECT * FROM invites WHERE hash = ?").get(hash);
  }

  /** Known at once, and written in batches, so that a fleet that connects together costs few syncs. */
  seen(name: string, address: string, expires: number | null): void {
    const known = this.entries.get(name);
    const state = known ?? { name, role: "client" as const, generation: 0, granted: -1, revoked: false, changed: 0 };
    this.entries.set(name, { ...state, address, expires, lastSeen: Date.now() });
    this.sightings.add(name);
    if (this.urgent || (known && this.timer)) return;
    clearTimeout(this.timer);
    this.urgent = !known;
    this.timer = setTimeout(() => this.flush(), known ? SIGHTINGS_MS : NEW_NAME_MS).unref();
  }

  flush(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
    this.urgent = false;
    if (!this.sightings.size) return;
    const update = this.database.query("UPDATE names SET lastSeen = ?, address = ?, expires = ? WHERE name = ?");
    try {
      this.write(() => {
        for (const name of this.sightings) {
          const entry = this.entries.get(name) as Entry;
          if (!entry.changed) this.upsert(entry);
          update.run(entry.lastSeen, entry.address, entry.expires, name);
        }
      });
      this.sightings.clear();
    } catch (error) {
      log.warn(`Cannot record which clients were seen: ${messageOf(error)}`);
      this.timer = setTimeout(() => this.flush(), 10 * SIGHTINGS_MS).unref();
    }
  }

  close(): void {
    this.flush();
    clearTimeout(this.timer);
    this.database.close();
  }

  private stored(name: string): NameState | null {
    return this.database.query<NameState, [string]>("SELECT * FROM names WHERE name = ?").get(name);
  }

  private upsert({ name, role, generation, granted }: NameState): void {
    this.database.query(MERGE).run({ name, role, generation, granted });
  }

  private write<Result>(work: () => Result): Result {
    const result = this.database.transaction(work).immediate();
    this.refresh();
    return result;
  }
}
