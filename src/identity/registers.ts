import type { Database } from "bun:sqlite";
import { isLater, type Stamped } from "../base/names.ts";

/** The ledger's database, which is another one after a disk has come back. */
export interface LedgerFile {
  database(): Database;
  /** In one transaction, after which the ledger is read again. Throws `UserError`. */
  write<Result>(work: () => Result): Result;
}

export const REGISTERS_TABLE = `
  CREATE TABLE registers (
    kind TEXT NOT NULL, name TEXT NOT NULL, value TEXT, stamp INTEGER NOT NULL, changed INTEGER NOT NULL,
    PRIMARY KEY (kind, name)
  ) WITHOUT ROWID;
  CREATE INDEX registers_changed ON registers (kind, changed);`;

const PUT = `INSERT OR REPLACE INTO registers
  VALUES (?1, ?2, ?3, ?4, (SELECT coalesce(max(changed), 0) + 1 FROM registers WHERE kind = ?1))`;

/** Named values of one kind in the ledger. A removal is a value too, so that it spreads through a cluster like one. */
export class Register {
  /** Called with the values that changed, here or in another process. */
  readonly listeners: ((changed: readonly Stamped[]) => void)[] = [];
  private readonly values = new Map<string, Stamped>();
  private changed = 0;

  constructor(
    readonly kind: string,
    private readonly file: LedgerFile,
  ) {}

  get(name: string): Stamped | undefined {
    return this.values.get(name);
  }

  all(): Stamped[] {
    return [...this.values.values()];
  }

  refresh(): void {
    const rows = this.file
      .database()
      .query<Stamped & { changed: number }, [string, number]>(
        "SELECT name, value, stamp, changed FROM registers WHERE kind = ? AND changed > ? ORDER BY changed",
      )
      .all(this.kind, this.changed);
    for (const { changed, ...row } of rows) {
      this.values.set(row.name, row);
      this.changed = changed;
    }
    if (rows.length) for (const listener of this.listeners) listener(rows);
  }

  /** The ledger has moved to another database, which may lack some of what is known here. */
  restart(): void {
    this.changed = 0;
    this.merge(this.all());
  }

  /** `decide` sees the register as it stands on disk, and no other process can write meanwhile. Returns the names set. */
  change(decide: () => Iterable<readonly [name: string, value: string | null]>): string[] {
    return this.file.write(() => {
      this.refresh();
      return Array.from(decide(), ([name, value]) => {
        this.put({ name, value, stamp: Math.max(Date.now(), (this.get(name)?.stamp ?? 0) + 1) });
        return name;
      });
    });
  }

  merge(states: readonly Stamped[]): void {
    this.file.write(() => {
      const stored = this.file
        .database()
        .query<Stamped, [string, string]>("SELECT * FROM registers WHERE kind = ? AND name = ?");
      for (const state of states) {
        const ours = stored.get(this.kind, state.name);
        if (!ours || isLater(state, ours)) this.put(state);
      }
    });
  }

  private put({ name, value, stamp }: Stamped): void {
    this.file.database().query(PUT).run(this.kind, name, value, stamp);
  }
}
