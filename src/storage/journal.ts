import type { Database } from "bun:sqlite";
import { type FileHandle, open } from "node:fs/promises";
import { dirname } from "node:path";
import { messageOf } from "../base/errors.ts";
import { Refused } from "../event/failure.ts";
import { yieldToBackups } from "./checkpoints.ts";
import { openDatabase } from "./database.ts";
import { DatabaseSpace, spendReserve } from "./database-space.ts";
import { syncPath } from "./files.ts";

type SqlValue = string | number | Uint8Array | null;

interface Write {
  readonly work: () => unknown;
  readonly durable: boolean;
  readonly resolve: (result: never) => void;
  readonly reject: (error: unknown) => void;
}

// SQLite's own fsync would block the event loop, and with it every direct call. So it commits to its log without
// one, and the log is synced on another thread before a durable write is reported. The exclusive lock keeps a
// second process from delivering the same events.
const PRAGMAS = `PRAGMA busy_timeout = 0; PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = NORMAL;
  PRAGMA journal_size_limit = 8388608`;
/** Nothing says when a full disk has room again, so a write that must succeed is tried this often. */
export const FULL_DISK_MS = 1000;
const TIDY_MS = 500;
const QUEUED_WRITES = 65_536;

/** A database whose writes are committed in groups. */
export class Journal {
  private queue: Write[] = [];
  private working = false;
  private log: FileHandle | undefined;

  private readonly forget: () => void;
  private readonly space: DatabaseSpace;
  private readonly tidier = setInterval(() => this.working || this.space.tidy(), TIDY_MS).unref();

  private constructor(
    readonly database: Database,
    private readonly path: string,
    what: string,
    refused: string,
  ) {
    this.forget = yieldToBackups(database);
    this.space = new DatabaseSpace(database, path, what, refused);
  }

  /** Throws `UserError` for a database that is damaged, newer or in use. */
  static async open(
    path: string,
    what: string,
    migrations: readonly string[],
    { refused, large } = { refused: "New deferred events are refused", large: false },
  ): Promise<Journal> {
    const open = (): Promise<Database> => openDatabase(path, { what, migrations, pragmas: PRAGMAS, large });
    return new Journal(
      await open().catch((error) => (spendReserve(path) ? open() : Promise.reject(error))),
      path,
      what,
      refused,
    );
  }

  get idle(): boolean {
    return !this.working;
  }

  all<Row>(sql: string, ...values: SqlValue[]): Row[] {
    return this.database.query<Row, SqlValue[]>(sql).all(...values);
  }

  /** Returns how many rows changed. */
  change(sql: string, ...values: SqlValue[]): number {
    return this.database.query(sql).run(...values).changes;
  }

  usedBytes(): number {
    const sql =
      "SELECT (page_count - freelist_count) * page_size AS bytes FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
    return this.all<{ bytes: number }>(sql)[0]?.bytes ?? 0;
  }

  /** Throws `Refused` if taking on this much more could leave no room to finish what is there. */
  checkRoom(bytes: number): void {
    this.space.checkRoom(bytes);
  }

  /**
   * Runs `work` in the next transaction. Every write survives a crash of the process; a `durable` one has
   * reached the disk by the time it resolves. `work` may throw `Refused`, as long as it has written nothing yet.
   */
  write<Result>(work: () => Result, durable: boolean): Promise<Result> {
    if (this.queue.length >= QUEUED_WRITES)
      return Promise.reject(new Refused("Busy", "The disk is not keeping up. Try again later."));
    return new Promise((resolve, reject) => {
      this.queue.push({ work, durable, resolve, reject });
      if (this.working) return;
      this.working = true;
      setImmediate(() => void this.run());
    });
  }

  async close(): Promise<void> {
    this.forget();
    clearInterval(this.tidier);
    this.database.close();
    await this.log?.close();
  }

  private async run(): Promise<void> {
    while (this.queue.length) {
      await this.commit(this.queue.splice(0));
      // The callers just answered send their next events meanwhile, and those make the next group.
      if (this.queue.length) await new Promise(setImmediate);
    }
    this.working = false;
  }

  private async commit(writes: Write[], again = false): Promise<void> {
    let outcomes: ({ result: unknown } | Refused)[];
    try {
      outcomes = this.database.transaction(() => writes.map(({ work }) => attempt(work)))();
      this.space.wrote();
    } catch (error) {
      if (!again && this.space.makeRoom()) return this.commit(writes, true);
      // Nothing of the group was written. One large event must not fail the small ones that came with it.
      if (writes.length > 1) for (const write of writes) await this.commit([write], true);
      else writes[0]?.reject(this.space.failed(error));
      return;
    }
    const unsynced = writes.some(({ durable }) => durable)
      ? await this.sync().catch((error) => new Error(`The disk failed: ${messageOf(error)}`))
      : undefined;
    for (const [index, { resolve, reject, durable }] of writes.entries()) {
      const outcome = outcomes[index];
      if (outcome instanceof Refused) reject(outcome);
      else if (unsynced && durable) reject(unsynced);
      else resolve(outcome?.result as never);
    }
  }

  private async sync(): Promise<undefined> {
    if (!this.log) {
      // SQLite holds its locks on the database file, so another descriptor for the log disturbs none of them.
      this.log = await open(`${this.path}-wal`, "r");
      syncPath(dirname(this.path));
    }
    await this.log.datasync();
  }
}

function attempt(work: () => unknown): { result: unknown } | Refused {
  try {
    return { result: work() };
  } catch (error) {
    if (error instanceof Refused) return error;
    throw error;
  }
}
