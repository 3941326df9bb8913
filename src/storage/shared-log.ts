import type { Database } from "bun:sqlite";
import { dirname } from "node:path";
import { codeOf, ignore } from "../base/errors.ts";
import { askWorker } from "../runtime/worker.ts";
import { freeBytes } from "./disk.ts";
import { syncLater } from "./files.ts";
import { attempt, loggedBytes } from "./write-ahead-log.ts";

/** A server makes no change while its log is emptied, which takes five syncs. So it lets the log grow, if it has the room. */
const LOG_BYTES = { least: 400_000, most: 16_000_000 };
const BUSY_MS = 5000;

/** Whoever is first to write to an empty log must sync its header, so this does that too. It runs as text in a worker. */
function restartLog(database: Database): void {
  const version = database.query("PRAGMA user_version").values()[0]?.[0];
  database.run(`PRAGMA synchronous = FULL; PRAGMA wal_checkpoint(TRUNCATE); PRAGMA user_version = ${version}`);
}

const WORKER = `import { Database } from "bun:sqlite";
  self.onmessage = ({ data }) => {
    try {
      using database = new Database(data, { readwrite: true, create: false });
      database.run("PRAGMA busy_timeout = ${BUSY_MS}");
      (${restartLog})(database);
    } catch {}
    postMessage(null);
  };`;

/**
 * The log of a database that several processes write. A command waits for the disk and for the lock. A server must do
 * neither on its thread: it commits with no sync, syncs the log afterwards, and leaves checkpoints to a worker.
 */
export class SharedLog {
  private syncing: Promise<void> | undefined;
  private nextSync: Promise<void> | undefined;
  private restarting = false;

  constructor(
    private readonly path: string,
    readonly ofServer: boolean,
  ) {}

  /** Call it at the start, and for a database that takes the place of another. */
  adopt(database: Database): void {
    if (!this.ofServer) return;
    if (!loggedBytes(this.path)) Promise.try(restartLog, database).catch(ignore);
    attempt(database, "PRAGMA synchronous = NORMAL");
  }

  /** The worker may take the lock at any moment, and a write would then hold the thread for as long as the disk takes. */
  get isRestarting(): boolean {
    return this.restarting;
  }

  /** Whether a write would find the lock free at this moment. */
  isFree(database: Database): boolean {
    try {
      database.run("PRAGMA busy_timeout = 0; BEGIN IMMEDIATE; COMMIT");
      return true;
    } catch (error) {
      // Anything else is for the write itself to report.
      return !/^SQLITE_BUSY/.test(codeOf(error));
    } finally {
      attempt(database, `PRAGMA busy_timeout = ${BUSY_MS}`);
    }
  }

  /** Call it after each commit. */
  wrote(database: Database): void {
    if (this.ofServer) this.synced().catch(ignore);
    const bytes = loggedBytes(this.path);
    if (bytes < LOG_BYTES.least || this.restarting) return;
    if (!this.ofServer) Promise.try(restartLog, database).catch(ignore);
    else if (bytes > Math.min(LOG_BYTES.most, freeBytes(dirname(this.path)) / 100)) this.restartInWorker();
  }

  /** All that was committed before the call is on the disk when it resolves. */
  synced(): Promise<void> {
    if (!this.ofServer) return Promise.resolve();
    this.nextSync ??= Promise.allSettled([this.syncing]).then(() => {
      this.nextSync = undefined;
      this.syncing = syncLater(`${this.path}-wal`);
      return this.syncing;
    });
    return this.nextSync;
  }

  private restartInWorker(): void {
    this.restarting = true;
    void askWorker(WORKER, this.path).then(() => {
      this.restarting = false;
    });
  }
}
