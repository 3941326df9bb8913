import type { Database } from "bun:sqlite";
import { isLater, type Stamped } from "../base/names.ts";
import { readVersioned, versioned } from "../storage/versioned.ts";

/** The ledger's database, which is another one after a disk has come back. */
export interface LedgerFile {
  database(): Database;
  /** In one transaction, with the ledger read before and after it. It may be nested. Throws `UserError`. */
  write<Result>(work: () => Result): Result;
  /** On a server, to be awaited just before a write, which would otherwise wait for the lock on the node's thread. */
  ready(): Promise<void>;
}

export const REGISTERS_TABLE = `
  CREATE TABLE registers (
    kind TEXT NOT NULL, name TEXT NOT NULL, value TEXT, stamp INTEGER NOT NULL, changed INTEGER NOT NULL,
    PRIMARY KEY (kind, name)
  ) WITHOUT ROWID;
  CREATE INDEX registers_changed ON registers (kind, changed);`;

// Readers ask for the rows whose `changed` is above the last that they saw, so it must not fall when rows are deleted.
// A row of the kind `floor` keeps it up.

export function floorOf(kind: string): string {
  return `coalesce((SELECT changed FROM registers WHERE kind = 'floor' AND name = ${kind}), 0)`;
}

export function raiseFloor(database: Database, kind: string, changed: number): void {
  database
    .query(`INSERT OR REPLACE INTO registers VALUES ('floor', ?1, NULL, 0, max(?2, ${floorOf("?1")}))`)
    .run(kind, changed);
}

const PUT = `INSERT OR REPLACE INTO registers
  VALUES (?1, ?2, ?3, ?4, (SELECT max(coalesce(max(changed), 0), ${floorOf("?1")}) + 1 FROM registers WHERE kind = ?1))`;

/** Named values of one kind in the ledger. A removal is a value too, so that it spreads through a cluster like one. */
export class Register {
  /** Called with the values that changed, here or in another process. One that was dropped comes as a removal. `more` are about to follow. */
  readonly listeners: ((changed: readonly Stamped[], more?: boolean) => void)[] = [];
  private readonly values = new Map<string, Stamped>();
  /** Dropped, and still on the disk. */
  private readonly dropped = new Map<string, number>();
  private changed = 0;

  /** A value whose stamp is at most the `cutoff` of its name is void, wherever it comes from. */
  constructor(
    readonly kind: string,
    private readonly file: LedgerFile,
    private readonly cutoff: (name: string) => number = () => 0,
  ) {}

  get(name: string): Stamped | undefined {
    return this.values.get(name);
  }

  all(): Stamped[] {
    return [...this.values.values()];
  }

  ready(): Promise<void> {
    return this.file.ready();
  }

  /** Reads `most` rows at most. Returns whether there are more. */
  refresh(most = -1): boolean {
    const rows = this.file
      .database()
      .query<Stamped & { changed: number }, [string, number, number]>(
        "SELECT name, value, stamp, changed FROM registers WHERE kind = ? AND changed > ? ORDER BY changed LIMIT ?",
      )
      .all(this.kind, this.changed, most < 0 ? most : most + 1);
    const more = most >= 0 && rows.splice(most).length > 0;
    const news: Stamped[] = [];
    for (const { changed, name, value, stamp } of rows) {
      const row = { name, value, stamp };
      this.changed = changed;
      if (this.isVoid(row)) this.dropped.set(row.name, row.stamp);
      else news.push(row);
    }
    for (const row of news) this.values.set(row.name, row);
    if (rows.length) for (const listener of this.listeners) listener(news, more);
    return more;
  }

  /** The ledger has moved to another database, which may lack some of what is known here. */
  restart(): void {
    this.changed = 0;
    this.merge(this.all());
  }

  /** `decide` sees the register as it stands on disk, and no other process can write meanwhile. Returns the names set. */
  change(decide: () => Iterable<readonly [name: string, value: string | null]>): string[] {
    return this.file.write(() =>
      Array.from(decide(), ([name, value]) => {
        const last = Math.max(this.get(name)?.stamp ?? 0, this.cutoff(name));
        this.put({ name, value, stamp: Math.max(Date.now(), last + 1) });
        return name;
      }),
    );
  }

  merge(states: readonly Stamped[]): void {
    this.file.write(() => {
      const stored = this.file
        .database()
        .query<Stamped, [string, string]>("SELECT * FROM registers WHERE kind = ? AND name = ?");
      for (const state of states) {
        const ours = stored.get(this.kind, state.name);
        if (!this.isVoid(state) && (!ours || isLater(state, ours))) this.put(state);
      }
    });
  }

  /** Takes out those of these that are void. Every server does so for itself, by the same rule. */
  dropVoid(names: readonly string[]): void {
    this.drop(names.filter((name) => this.isVoid(this.get(name) ?? { name, stamp: Number.POSITIVE_INFINITY })));
  }

  dropWhere(which: (name: string) => boolean): void {
    this.drop([...this.values.keys().filter(which)]);
  }

  /** Takes values out altogether. */
  drop(names: readonly string[]): void {
    const gone = names.flatMap((name) => this.get(name) ?? []);
    for (const { name, stamp } of gone) {
      this.values.delete(name);
      this.dropped.set(name, stamp);
    }
    if (gone.length) for (const listener of this.listeners) listener(gone.map((each) => ({ ...each, value: null })));
  }

  get hasDropped(): boolean {
    return this.dropped.size > 0;
  }

  /** Deletes from the disk what has been dropped. Returns what to call once that is committed. */
  erase(): () => void {
    const database = this.file.database();
    const dropped = [...this.dropped];
    if (dropped.length) raiseFloor(database, this.kind, this.changed);
    for (const [name, stamp] of dropped)
      database.query("DELETE FROM registers WHERE kind = ? AND name = ? AND stamp <= ?").run(this.kind, name, stamp);
    return () => {
      for (const [name, stamp] of dropped) if (this.dropped.get(name) === stamp) this.dropped.delete(name);
    };
  }

  private isVoid({ name, stamp }: Pick<Stamped, "name" | "stamp">): boolean {
    const cutoff = this.cutoff(name);
    return cutoff > 0 && stamp <= cutoff;
  }

  private put({ name, value, stamp }: Stamped): void {
    this.file.database().query(PUT).run(this.kind, name, value, stamp);
  }
}

/** A register whose values are JSON objects, each with `version: 1`. One that is malformed or newer counts as missing. */
export class Records<Value extends object> {
  readonly byName = new Map<string, Value>();

  constructor(readonly register: Register) {
    register.listeners.push((changed) => {
      for (const { name, value } of changed) {
        const record = readVersioned<Value>(value);
        if (record) this.byName.set(name, record);
        else this.byName.delete(name);
      }
    });
  }

  get(name: string): Value | undefined {
    return this.byName.get(name);
  }

  /** Throws `UserError`. */
  set(name: string, value: Value | undefined): void {
    this.register.change(() => [[name, value ? versioned(value) : null]]);
  }
}
