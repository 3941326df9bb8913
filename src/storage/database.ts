import type { Database } from "bun:sqlite";
import { existsSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { codeOf, messageOf, UserError } from "../base/errors.ts";
import { diskCause, writeProtection } from "./disk.ts";
import { createEmptyFile, ensureDir, PRIVATE } from "./files.ts";

export interface Format {
  /** "the ledger" */
  readonly what: string;
  /** Step n takes the database from version n to n + 1. A released step never changes. */
  readonly migrations: readonly string[];
  /** Run before the first read. */
  readonly pragmas: string;
  /** What to do about one that is damaged. */
  readonly remedy?: string;
  /** Reading all of it would take seconds, so damage is found when it is met. */
  readonly large?: boolean;
}

let migrationsHeld = false;

/** While an upgrade is on trial, the version before it must still be able to open everything. */
export function holdMigrations(held: boolean): void {
  migrationsHeld = held;
}

/** The one place where SQLite's errors are told apart. */
function classify(error: unknown, dir: string): UserError {
  if (error instanceof UserError) return error;
  const code = codeOf(error);
  const message = messageOf(error);
  if (/^SQLITE_(NOTADB|CORRUPT)/.test(code)) return new UserError(`it is damaged (${message})`, "damaged");
  if (/^SQLITE_(BUSY|LOCKED)/.test(code)) return new UserError(message, "locked");
  const ofDisk = /^SQLITE_(FULL|READONLY|IOERR|CANTOPEN)/.test(code) ? diskCause(dir) : undefined;
  const full = code === "SQLITE_FULL" || (ofDisk && !writeProtection(dir));
  return new UserError(ofDisk ?? message, full ? "disk-full" : "disk");
}

/** Opens or creates a database, and brings it up to date. One that is damaged or newer is reported and left as it is. */
export async function openDatabase(
  path: string,
  { what, migrations, pragmas, remedy, large }: Format,
): Promise<Database> {
  const { Database } = await import("bun:sqlite");
  if (path !== ":memory:") {
    ensureDir(dirname(path));
    // SQLite would create it readable by all. Its side files take their owner and mode from it.
    createEmptyFile(path, PRIVATE);
  }
  let database: Database | undefined;
  try {
    // SQLite would open it for reading only, and keep it so for good.
    const protection = path === ":memory:" ? undefined : writeProtection(dirname(path));
    if (protection) throw new UserError(protection, "disk");
    database = new Database(path, { strict: true });
    const opened = database;
    const version = (): number =>
      opened.query<{ user_version: number }, []>("PRAGMA user_version").get()?.user_version ?? 0;
    opened.run(pragmas);
    if (version() > migrations.length)
      throw new UserError(
        `it has format ${version()}, from a newer restpipe, and this one reads up to ${migrations.length}`,
        "newer",
      );
    if (migrationsHeld && version() < migrations.length)
      throw new UserError("its new format must wait until the upgrade has been accepted", "locked");
    const check = large ? "ok" : opened.query<{ quick_check: string }, []>("PRAGMA quick_check(1)").get()?.quick_check;
    if (check !== "ok") throw new UserError(`it is damaged (${check?.replaceAll("\n", " ")})`, "damaged");
    // Only a new database can be told to hand back the pages that it frees.
    if (version() === 0) opened.run("PRAGMA auto_vacuum = INCREMENTAL");
    opened.run("PRAGMA journal_mode = WAL");
    const migrate = opened.transaction(() => {
      for (const step of migrations.slice(version())) opened.run(step);
      opened.run(`PRAGMA user_version = ${migrations.length}`);
    });
    if (version() < migrations.length) migrate.immediate();
    return opened;
  } catch (error) {
    database?.close();
    const { message, kind } = classify(error, dirname(path));
    const fix = remedy && kind === "damaged" ? ` ${remedy}` : "";
    throw new UserError(`Cannot open ${what} ${path}: ${message}. It was left untouched.${fix}`, kind);
  }
}

/** A copy in memory of a database, its log included, on a disk that takes no writes. Throws `UserError`. */
export async function copyToMemory(path: string, format: Format): Promise<Database> {
  const copy = await openDatabase(":memory:", format);
  if (!statSync(path, { throwIfNoEntry: false })?.size) return copy;
  const { Database, constants } = await import("bun:sqlite");
  // With no locks and no shared index, SQLite reads a log without writing anything. It would create a missing one.
  const how = existsSync(`${path}-wal`) ? "vfs=unix-none&mode=ro" : "immutable=1";
  try {
    using source = new Database(
      `${Bun.pathToFileURL(path)}?${how}`,
      constants.SQLITE_OPEN_READONLY | constants.SQLITE_OPEN_URI,
    );
    source.run("PRAGMA locking_mode = EXCLUSIVE");
    const version = Number(source.query("PRAGMA user_version").values()[0]?.[0]);
    if (version > format.migrations.length) throw new Error(`it has format ${version}, from a newer restpipe`);
    for (const [table] of source.query("SELECT name FROM sqlite_schema WHERE type = 'table'").values()) {
      const rows = source.query(`SELECT * FROM ${table}`);
      const { columnNames } = rows;
      const insert = copy.query(`INSERT INTO ${table} (${columnNames}) VALUES (${columnNames.map(() => "?")})`);
      for (const row of rows.values()) insert.run(...row);
    }
    return copy;
  } catch (error) {
    copy.close();
    throw new UserError(`Cannot read ${format.what} ${path}: ${messageOf(error)}. It was left untouched.`);
  }
}
