import type { Database } from "bun:sqlite";
import { statSync } from "node:fs";
import { type FileHandle, open } from "node:fs/promises";
import { dirname } from "node:path";
import { syncLater } from "./files.ts";

export function loggedBytes(path: string): number {
  return statSync(`${path}-wal`, { throwIfNoEntry: false })?.size ?? 0;
}

/** Returns false if it failed. */
export function attempt(database: Database, sql: string): boolean {
  try {
    using statement = database.prepare(sql);
    statement.all();
    return true;
  } catch {
    return false;
  }
}

/** Does on other threads the syncs that SQLite would do on this one, for a database that nothing else has open. */
export class WriteAheadLog {
  private log: FileHandle | undefined;
  /** It stays open, since closing any descriptor of a file drops the process's locks on it. */
  private file: FileHandle | undefined;

  constructor(
    private readonly database: Database,
    private readonly path: string,
  ) {}

  /** All that has been committed is on the disk when it resolves. */
  async sync(): Promise<void> {
    this.file ??= await open(this.path, "r");
    if (!this.log) {
      await Promise.all([this.file.sync(), syncLater(dirname(this.path))]);
      this.log = await open(`${this.path}-wal`, "r");
    }
    await this.log.datasync();
  }

  /** Moves the log into the database, and empties it. Nothing may be written meanwhile. Returns false if it failed. */
  async checkpoint(): Promise<boolean> {
    try {
      // SQLite's own order, in which a power cut at any point leaves one of the two whole.
      await this.sync();
      if (!attempt(this.database, "PRAGMA wal_checkpoint(PASSIVE)")) return false;
      await this.file?.datasync();
      if (!attempt(this.database, "PRAGMA wal_checkpoint(TRUNCATE)")) return false;
      await this.sync();
      return true;
    } catch {
      return false;
    }
  }

  /** SQLite moves the log as it closes, and must sync that itself. */
  async close(): Promise<void> {
    attempt(this.database, "PRAGMA synchronous = NORMAL");
    this.database.close();
    await Promise.all([this.log?.close(), this.file?.close()]);
  }
}
