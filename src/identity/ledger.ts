import type { Database } from "bun:sqlite";
import { join } from "node:path";
import { messageOf } from "../event/errors.ts";
import type { Role } from "../event/types.ts";
import { log } from "../telemetry/log.ts";
import { type Format, openDatabase } from "./database.ts";
import { generationOf } from "./names.ts";

/** What servers in a cluster share about a name. Two versions merge by taking the larger of each number. */
export interface Standing {
  readonly name: string;
  readonly role: Role;
  /** Certificates and invites of an earlier generation are revoked. */
  readonly generation: number;
  /** The latest generation that was issued or invited; -1 for a name that was only seen. */
  readonly granted: number;
}

export interface Entry extends Standing {
  readonly expires: number | null;
  readonly lastSeen: number | null;
  readonly address: string | null;
  /** Rises with every change to a standing, so that a reader can ask for what is new. */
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

export function isRevoked({ generation, granted }: Standing): boolean {
  return generation > 0 && granted < generation;
}

/** Every name that was issued, invited or seen, and its revocations. `ca` commands and a running server share it. */
export class Ledger {
  /** Called with the standings that changed, here or in another process. */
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
      .all(this.changed);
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

  merge(standings: readonly Standing[]): void {
    this.write(() => {
      for (const standing of standings) this.upsert(standing);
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
    const standing = known ?? { name, role: "client" as const, generation: 0, granted: -1, changed: 0 };
    this.entries.set(name, { ...standing, address, expires, lastSeen: Date.now() });
    this.sightings.add(name);
    if (this.urgent || (known && this.timer)) return;
    clearTimeout(this.timer);
    this.urgent = !known;
    this.timer = setTimeout(() => this.flush(), known ? SIGHTINGS_MS : 20).unref();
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

  private stored(name: string): Entry | null {
    return this.database.query<Entry, [string]>("SELECT * FROM names WHERE name = ?").get(name);
  }

  private upsert({ name, role, generation, granted }: Standing): void {
    this.database.query(MERGE).run({ name, role, generation, granted });
  }

  private write<Result>(work: () => Result): Result {
    const result = this.database.transaction(work).immediate();
    this.refresh();
    return result;
  }
}
