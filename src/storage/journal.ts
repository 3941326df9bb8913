import type { Database } from "bun:sqlite";
import { messageOf } from "../base/errors.ts";
import type { Steps } from "../base/slices.ts";
import { pause, runSteps } from "../base/slices.ts";
import { Refused } from "../event/failure.ts";
import { openDatabase } from "./database.ts";
import { DatabaseSpace, spendReserve } from "./database-space.ts";
import { attempt, WriteAheadLog } from "./write-ahead-log.ts";

type SqlValue = string | number | Uint8Array | null;

type WriteResult = { result: unknown } | Refused;

interface Write {
  readonly work: () => unknown;
  readonly durable: boolean;
  readonly resolve: (result: never) => void;
  readonly reject: (error: unknown) => void;
}

// SQLite's own fsync would block the event loop, and with it every direct call. So it is told to make
// none, and the log is synced on another thread before a durable write is reported. The exclusive lock keeps a
// second process from delivering the same events.
const PRAGMAS = `PRAGMA busy_timeout = 0; PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = OFF;
  PRAGMA wal_autocheckpoint = 0`;
/** Nothing says when a full disk has room again, so a write that must succeed is tried this often. */
export const FULL_DISK_MS = 1000;
const TIDY_MS = 500;
const QUEUED_WRITES = 65_536;
const GROUP_WRITES = 2000;
const UNPAUSED_WRITES = 100;

/** A database whose writes are committed in groups. */
export class Journal {
  private queue: Write[] = [];
  private working = false;
  /** A checkpoint, during which nothing is written. */
  private upkeep: Promise<unknown> | undefined;
  private readonly log: WriteAheadLog;
  private readonly space: DatabaseSpace;
  private readonly tidier = setInterval(() => this.tidy(), TIDY_MS).unref();

  private constructor(
    readonly database: Database,
    path: string,
    what: string,
    refused: string,
  ) {
    this.log = new WriteAheadLog(database, path);
    this.space = new DatabaseSpace(database, this.log, path, what, refused);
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
   * A generator is paused where it yields.
   */
  write<Result>(work: () => Result | Steps<Result>, durable: boolean): Promise<Result> {
    if (this.queue.length >= QUEUED_WRITES)
      return Promise.reject(new Refused("Busy", "The disk is not keeping up. Try again later."));
    return new Promise((resolve, reject) => {
      this.queue.push({ work, durable, resolve, reject });
      this.start();
    });
  }

  async close(): Promise<void> {
    clearInterval(this.tidier);
    await this.upkeep;
    await this.log.close();
  }

  private start(): void {
    if (this.working) return;
    this.working = true;
    setImmediate(() => void this.run());
  }

  private tidy(): void {
    if (this.working || this.upkeep) return;
    this.upkeep = this.space.tidy().finally(() => {
      this.upkeep = undefined;
    });
  }

  private async run(): Promise<void> {
    while (this.queue.length) {
      if (this.upkeep) await this.upkeep;
      await this.commit(this.queue.splice(0, GROUP_WRITES));
      this.upkeep = this.space.wrote()?.finally(() => {
        this.upkeep = undefined;
      });
      // The callers just answered send their next events meanwhile, and those make the next group.
      if (this.queue.length) await new Promise(setImmediate);
    }
    this.working = false;
  }

  /** A long transaction stays open while calls are served. What reads meanwhile sees it in part. */
  private async transact(writes: readonly Write[]): Promise<WriteResult[]> {
    const { database } = this;
    const outcomes: WriteResult[] = [];
    database.run("BEGIN");
    try {
      for (const { work } of writes) {
        try {
          const result = work();
          outcomes.push({ result: result instanceof Iterator ? await runSteps(result as Steps<unknown>) : result });
        } catch (error) {
          if (!(error instanceof Refused)) throw error;
          outcomes.push(error);
        }
        if (outcomes.length % UNPAUSED_WRITES === 0) await pause();
      }
      database.run("COMMIT");
      return outcomes;
    } catch (error) {
      attempt(database, "ROLLBACK");
      throw error;
    }
  }

  private async commit(writes: Write[], again = false): Promise<void> {
    let outcomes: WriteResult[];
    try {
      outcomes = await this.transact(writes);
    } catch (error) {
      if (!again && (await this.space.makeRoom())) return this.commit(writes, true);
      // Nothing of the group was written. One large event must not fail the small ones that came with it.
      if (writes.length > 1) for (const write of writes) await this.commit([write], true);
      else writes[0]?.reject(this.space.failed(error));
      return;
    }
    const unsynced = writes.some(({ durable }) => durable)
      ? await this.log.sync().catch((error) => new Error(`The disk failed: ${messageOf(error)}`))
      : undefined;
    for (const [index, { resolve, reject, durable }] of writes.entries()) {
      const outcome = outcomes[index];
      if (outcome instanceof Refused) reject(outcome);
      else if (unsynced && durable) reject(unsynced);
      else resolve(outcome?.result as never);
      if ((index + 1) % UNPAUSED_WRITES === 0) await pause();
    }
  }
}
