import type { Database } from "bun:sqlite";
import { isLater, type Stamped } from "../base/names.ts";

/** What a register needs of its ledger. */
export interface RegisterHost {
  /** It is another database after a disk has come back. */
  database(): Database;
  /** Runs the work in one transaction, and reads the ledger before and after it. It may be nested. Throws `UserError`. */
  write<Result>(work: () => Result): Result;
  /** A server awaits this just before a write, which would otherwise wait for the lock on the node's thread. */
  ready(): Promise<void>;
  /** All that was said of an owner up to this time is void. It is 0 for one that has never been forgotten. */
  cutoffOf(owner: string): number;
}

export interface RegisterOptions {
  /** Gives the client to which a value belongs. The value goes when that client is forgotten. */
  readonly ownerOf?: (name: string) => string;
  /** It may have hundreds of thousands of values, so a server reads it in slices, and a command only if it needs it. */
  readonly large?: boolean;
}

/** The options of a register that has one value for each client, under the client's name. */
export const BY_CLIENT: RegisterOptions = { ownerOf: (name) => name };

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
const NEW_ROWS =
  "SELECT name, value, stamp, changed FROM registers WHERE kind = ? AND changed > ? ORDER BY changed LIMIT ?";

/**
 * Named values of one kind in the ledger. Of two values under one name the later holds, so servers can share them. A
 * removal is a value too, so that it spreads through a cluster like any other.
 */
export class Register {
  /**
   * They hear of the values that have changed, here or in another process. One that was dropped comes as a removal. With
   * `more`, further values of the same change are about to follow.
   */
  readonly listeners: ((changed: readonly Stamped[], more?: boolean) => void)[] = [];
  private readonly values = new Map<string, Stamped>();
  /** By owner: the names of its values, other than the owner's own name. */
  private readonly namesByOwner = new Map<string, string[]>();
  /** The stamps of the values that have been dropped, and are still on the disk. */
  private readonly dropped = new Map<string, number>();
  private changed = 0;

  /** One that is `unread` stays so until its values are asked for. */
  constructor(
    readonly kind: string,
    private readonly host: RegisterHost,
    readonly options: RegisterOptions = {},
    private unread = false,
  ) {}

  get(name: string): Stamped | undefined {
    this.load();
    return this.values.get(name);
  }

  all(): Stamped[] {
    this.load();
    return [...this.values.values()];
  }

  load(): void {
    if (!this.unread) return;
    this.unread = false;
    this.refresh();
  }

  ready(): Promise<void> {
    return this.host.ready();
  }

  /** Reads what is new on the disk, and `most` rows at most. Returns whether there are more. */
  refresh(most = -1): boolean {
    if (this.unread) return false;
    const rows = this.host
      .database()
      .query<Stamped & { changed: number }, [string, number, number]>(NEW_ROWS)
      .all(this.kind, this.changed, most < 0 ? most : most + 1);
    const more = most >= 0 && rows.splice(most).length > 0;
    const news: Stamped[] = [];
    for (const { changed, name, value, stamp } of rows) {
      const row = { name, value, stamp };
      this.changed = changed;
      if (this.isVoid(row)) this.dropped.set(name, stamp);
      else news.push(row);
    }
    for (const row of news) this.keep(row);
    if (rows.length) for (const listener of this.listeners) listener(news, more);
    return more;
  }

  /** The ledger has moved to another database, which may lack some of what is known here. */
  restart(): void {
    this.changed = 0;
    this.merge([...this.values.values()]);
  }

  /** `decide` sees the register as it stands on the disk, and nobody else can write meanwhile. Returns the names that it set. */
  change(decide: () => Iterable<readonly [name: string, value: string | null]>): string[] {
    return this.host.write(() =>
      Array.from(decide(), ([name, value]) => {
        const last = Math.max(this.get(name)?.stamp ?? 0, this.cutoffOf(name));
        this.put({ name, value, stamp: Math.max(Date.now(), last + 1) });
        return name;
      }),
    );
  }

  /** Takes those of these values that are later than its own. */
  merge(states: readonly Stamped[]): void {
    this.host.write(() => {
      const stored = this.host
        .database()
        .query<Stamped, [string, string]>("SELECT * FROM registers WHERE kind = ? AND name = ?");
      for (const state of states) {
        const ours = stored.get(this.kind, state.name);
        if (!this.isVoid(state) && (!ours || isLater(state, ours))) this.put(state);
      }
    });
  }

  /** The stamp of the latest value that belongs to this owner, or 0. */
  lastStampOf(owner: string): number {
    if (this.options.ownerOf) this.load();
    return Math.max(0, ...this.valuesOf(owner).map(({ stamp }) => stamp));
  }

  /** Drops what has become void because these owners were forgotten. Every server does so for itself, by the same rule. */
  dropVoidOf(owners: readonly string[]): void {
    const values = owners.flatMap((owner) => this.valuesOf(owner));
    this.drop(values.filter((value) => this.isVoid(value)).map(({ name }) => name));
  }

  dropWhere(which: (name: string) => boolean): void {
    this.drop([...this.values.keys().filter(which)]);
  }

  /** Takes values out altogether, with no removal that would spread. */
  drop(names: readonly string[]): void {
    const gone = names.flatMap((name) => this.values.get(name) ?? []);
    for (const { name, stamp } of gone) {
      this.discard(name);
      this.dropped.set(name, stamp);
    }
    if (gone.length) for (const listener of this.listeners) listener(gone.map((each) => ({ ...each, value: null })));
  }

  /** Deletes from the disk what has been dropped. Throws `UserError`. */
  erase(): void {
    const dropped = [...this.dropped];
    if (!dropped.length) return;
    this.host.write(() => {
      const database = this.host.database();
      raiseFloor(database, this.kind, this.changed);
      for (const [name, stamp] of dropped)
        database.query("DELETE FROM registers WHERE kind = ? AND name = ? AND stamp <= ?").run(this.kind, name, stamp);
    });
    for (const [name, stamp] of dropped) if (this.dropped.get(name) === stamp) this.dropped.delete(name);
  }

  private valuesOf(owner: string): Stamped[] {
    const { ownerOf } = this.options;
    const names = ownerOf ? [owner, ...(this.namesByOwner.get(owner) ?? [])] : [];
    return names.flatMap((name) => (ownerOf?.(name) === owner && this.values.get(name)) || []);
  }

  private keep(row: Stamped): void {
    const owner = this.values.has(row.name) ? undefined : this.options.ownerOf?.(row.name);
    this.values.set(row.name, row);
    if (owner !== undefined && owner !== row.name) this.namesByOwner.getOrInsert(owner, []).push(row.name);
  }

  private discard(name: string): void {
    this.values.delete(name);
    const owner = this.options.ownerOf?.(name) ?? name;
    const others = this.namesByOwner.get(owner)?.filter((each) => each !== name);
    if (others?.length) this.namesByOwner.set(owner, others);
    else this.namesByOwner.delete(owner);
  }

  private cutoffOf(name: string): number {
    const { ownerOf } = this.options;
    return ownerOf ? this.host.cutoffOf(ownerOf(name)) : 0;
  }

  private isVoid({ name, stamp }: Stamped): boolean {
    const cutoff = this.cutoffOf(name);
    return cutoff > 0 && stamp <= cutoff;
  }

  private put({ name, value, stamp }: Stamped): void {
    this.host.database().query(PUT).run(this.kind, name, value, stamp);
  }
}
