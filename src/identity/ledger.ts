import type { Database } from "bun:sqlite";
import { statSync } from "node:fs";
import { dirname, join } from "node:path";
import { ignore, messageOf, UserError } from "../base/errors.ts";
import type { NameState, Role } from "../base/names.ts";
import { copyToMemory, type Format, openDatabase } from "../storage/database.ts";
import { diskCause } from "../storage/disk.ts";
import { log } from "../telemetry/log.ts";
import { generationOf, isAheadOfClock, nextGeneration } from "../transport/tls/serials.ts";
import { LedgerOffers, OFFERS_TABLES } from "./kept-offers.ts";
import { ClientLabels } from "./labels.ts";
import { type LedgerFile, REGISTERS_TABLE, Register } from "./registers.ts";
import { ScopedTokens } from "./scoped-tokens.ts";

export interface NameRecord extends NameState {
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
  remedy: "`restpipe restore` puts a backup in its place.",
  pragmas:
    "PRAGMA busy_timeout = 5000; PRAGMA synchronous = FULL; PRAGMA cache_size = -512; PRAGMA wal_autocheckpoint = 100",
  migrations: [
    `CREATE TABLE names (
       name TEXT PRIMARY KEY, role TEXT NOT NULL, generation INTEGER NOT NULL, granted INTEGER NOT NULL,
       expires INTEGER, lastSeen INTEGER, address TEXT, changed INTEGER NOT NULL
     ) WITHOUT ROWID;
     CREATE INDEX names_changed ON names (changed);
     CREATE TABLE invites (
       hash TEXT PRIMARY KEY, name TEXT NOT NULL, generation INTEGER NOT NULL, expires INTEGER NOT NULL, publicKey TEXT
     ) WITHOUT ROWID;`,
    REGISTERS_TABLE,
    OFFERS_TABLES,
  ],
};

const MERGE = `
  INSERT INTO names (name, role, generation, granted, changed)
  VALUES ($name, $role, $generation, $granted, (SELECT coalesce(max(changed), 0) + 1 FROM names))
  ON CONFLICT DO UPDATE SET generation = max(generation, $generation), granted = max(granted, $granted), changed = excluded.changed
  WHERE $generation > generation OR $granted > granted`;

/** Kept this long past their expiry, to tell their holders why they no longer work. */
const OLD_INVITES_MS = 30 * 86_400_000;
const REOPEN_MS = 1000;
const SIGHTINGS_MS = 2000;
/** A name that is lost in a crash would be looked up in DNS, so it waits only for those that arrive with it. */
const NEW_NAME_MS = 20;

function isRevoked({ generation, granted }: NameState): boolean {
  return generation > 0 && granted < generation;
}

/** Every name that was issued, invited or seen, and its revocations. `ca` commands and a running server share it. */
export class Ledger {
  /** Called with the states that changed, here or in another process. */
  readonly listeners: ((changed: readonly NameRecord[]) => void)[] = [];
  private readonly file: LedgerFile = { database: () => this.database, write: (work) => this.write(work) };
  readonly labels = new ClientLabels(new Register("label", this.file));
  readonly tokens = new ScopedTokens(new Register("token", this.file));
  readonly offers = new LedgerOffers(this.file);
  readonly deployments = new Register("deployment", this.file);
  /** By client: what it last said of its deployments. */
  readonly holdings = new Register("holding", this.file);
  /** What servers share beside the names. */
  readonly registers: readonly Register[] = [
    this.labels.register,
    this.tokens.register,
    this.deployments,
    this.holdings,
  ];
  private readonly entries = new Map<string, NameRecord>();
  private readonly sightings = new Set<string>();
  private timer: Timer | undefined;
  private reopening: Timer | undefined;
  private urgent = false;
  private changed = 0;

  /** With `copied`, the database is a copy in memory of the files with those times, because the disk takes no writes. */
  private constructor(
    private database: Database,
    private readonly path: string,
    private copied?: string,
  ) {
    this.refresh();
    if (copied) this.reopening = setTimeout(() => void this.reopen(), REOPEN_MS).unref();
  }

  static async open(dir: string): Promise<Ledger> {
    const path = join(dir, LEDGER_FILE);
    return new Ledger(await openDatabase(path, FORMAT), path);
  }

  /** For a server, which must start even if its disk is full or read-only, and must still honour the revocations. */
  static async openOrCopy(dir: string): Promise<Ledger> {
    const path = join(dir, LEDGER_FILE);
    return Ledger.open(dir).catch(async (error) => {
      if (!diskCause(dir)) throw error;
      return new Ledger(await copyToMemory(path, FORMAT), path, "unread");
    });
  }

  /** Called with the changed names that have ever been revoked. */
  onRevoked(listener: (names: ReadonlySet<string>) => void): void {
    this.listeners.push((changed) => {
      const names = new Set(changed.flatMap(({ name, generation }) => (generation ? name : [])));
      if (names.size) listener(names);
    });
  }

  /** A miss reads the disk, since the name may have been issued a moment ago. */
  get(name: string): NameRecord | undefined {
    if (!this.entries.has(name)) this.refresh();
    return this.entries.get(name);
  }

  all(): NameRecord[] {
    this.refresh();
    return [...this.entries.values()];
  }

  revokes(name: string, serial: string): boolean {
    const { generation = 0, revoked = false } = this.entries.get(name) ?? {};
    const own = generationOf(serial);
    // A later generation is one that a restored ledger has forgotten, unless the name stands revoked or it comes from
    // a clock that was ahead.
    return own < generation || (own > generation && (revoked || (generation > 0 && isAheadOfClock(own))));
  }

  refresh(): void {
    const rows = this.database
      .query<NameRecord, [number]>("SELECT * FROM names WHERE changed > ? ORDER BY changed")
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
    // Labels first, since a name that is news may be called at once.
    for (const register of this.registers) register.refresh();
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

  /** Only for `ca list`, so a disk that refuses it must not refuse the certificate. */
  issued(name: string, expires: number): void {
    try {
      this.database.query("UPDATE names SET expires = ? WHERE name = ?").run(expires, name);
    } catch (error) {
      log.debug(`Cannot record the expiry of ${name}: ${messageOf(error)}`);
    }
  }

  /** Returns false for a name that is not known. See `nextGeneration` for what the caller must then wait for. */
  revoke(name: string): boolean {
    return this.write(() => {
      const entry = this.stored(name);
      if (entry) this.upsert({ ...entry, generation: nextGeneration(Math.max(entry.generation, entry.granted)) });
      return entry !== null;
    });
  }

  /** A certificate can know of a later generation than a ledger that was restored from a copy. */
  learn(name: string, serial: string): void {
    const [entry, generation] = [this.entries.get(name), generationOf(serial)];
    if (generation <= Math.max(0, entry?.granted ?? 0)) return;
    try {
      this.merge([{ name, role: "client", generation, granted: generation }]);
    } catch (error) {
      log.warn(`Cannot record that older certificates of ${name} are revoked: ${messageOf(error)}`);
    }
  }

  addInvite(hash: string, name: string, expires: number): void {
    const generation = this.grant(name, "client");
    this.write(() => {
      this.database.query("DELETE FROM invites WHERE expires < ?").run(Date.now() - OLD_INVITES_MS);
      this.database.query("INSERT INTO invites VALUES (?, ?, ?, ?, NULL)").run(hash, name, generation, expires);
    });
  }

  /** By name: when the last invite that is neither used nor revoked expires. */
  invited(): Map<string, number> {
    const sql =
      "SELECT name, max(invites.expires) FROM invites JOIN names USING (name, generation) WHERE publicKey IS NULL GROUP BY name";
    return new Map(this.database.query(sql).values() as [string, number][]);
  }

  /** Binds a live invite to the first key that asks, and returns the invite as it then stands. */
  claimInvite(hash: string, publicKey: string): Invite | null {
    if (this.copied)
      throw new UserError("the server cannot write to its disk, so it cannot record that the token is used");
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

  /** It waits for neither the disk nor a lock, since the next one makes up for one that is lost. */
  stillThere(names: readonly string[]): void {
    const sql = "UPDATE names SET lastSeen = ? WHERE name IN (SELECT value FROM json_each(?))";
    try {
      this.database.run("PRAGMA busy_timeout = 0; PRAGMA synchronous = NORMAL");
      this.database.query(sql).run(Date.now(), JSON.stringify(names));
    } catch (error) {
      log.debug(`Cannot record which clients are connected: ${messageOf(error)}`);
    } finally {
      this.database.run(FORMAT.pragmas);
    }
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
          const entry = this.entries.get(name) as NameRecord;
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
    for (const timer of [this.timer, this.reopening]) clearTimeout(timer);
    this.database.close();
  }

  /** Goes back to the disk, or else reads it again, since another user may be able to write there. */
  private async reopen(): Promise<void> {
    const writable = !diskCause(dirname(this.path));
    const mark = ["", "-wal"].map((suffix) => statSync(this.path + suffix, { throwIfNoEntry: false })?.mtimeMs).join();
    const next =
      writable || mark !== this.copied
        ? await (writable ? openDatabase : copyToMemory)(this.path, FORMAT).catch(ignore)
        : undefined;
    const { database, changed } = this;
    const known = [...this.entries.values()];
    try {
      if (!next) throw new Error("there is nothing new to read");
      for (const { name, lastSeen } of known)
        if (lastSeen && lastSeen > performance.timeOrigin) this.sightings.add(name);
      Object.assign(this, { database: next, changed: 0 });
      this.merge(known);
      for (const register of this.registers) register.restart();
      database.close();
      this.copied = writable ? undefined : mark;
      this.flush();
    } catch {
      next?.close();
      Object.assign(this, { database, changed });
    }
    if (this.copied) this.reopening?.refresh();
  }

  private stored(name: string): NameState | null {
    return this.database.query<NameState, [string]>("SELECT * FROM names WHERE name = ?").get(name);
  }

  private upsert({ name, role, generation, granted }: NameState): void {
    this.database.query(MERGE).run({ name, role, generation, granted });
  }

  private write<Result>(work: () => Result): Result {
    let result: Result;
    try {
      result = this.database.transaction(work).immediate();
    } catch (error) {
      if (error instanceof UserError) throw error;
      throw new UserError(`Cannot write ${this.path}: ${diskCause(dirname(this.path)) ?? messageOf(error)}.`);
    }
    this.refresh();
    return result;
  }
}
