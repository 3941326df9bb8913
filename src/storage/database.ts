import type { Database } from "bun:sqlite";
import { dirname } from "node:path";
import { messageOf, UserError } from "../base/errors.ts";
import { createFile, ensureDir, PRIVATE } from "./files.ts";

export interface Format {
  /** "the ledger" */
  readonly what: string;
  /** Step n takes the database from version n to n + 1. A released step never changes. */
  readonly migrations: readonly string[];
  /** Run before the first read. */
  readonly pragmas: string;
}

/** Opens or creates a database, and brings it up to date. One that is damaged or newer is reported and left as it is. */
export async function openDatabase(path: string, { what, migrations, pragmas }: Format): Promise<Database> {
  const { Database } = await import("bun:sqlite");
  if (path !== ":memory:") {
    ensureDir(dirname(path));
    // SQLite would create it readable by all. Its side files take their owner and mode from it.
    createFile(path, "", PRIVATE);
  }
  let database: Database | undefined;
  try {
    database = new Database(path, { strict: true });
    const opened = database;
    const version = (): number =>
      opened.query<{ user_version: number }, []>("PRAGMA user_version").get()?.user_version ?? 0;
    opened.run(pragmas);
    if (version() > migrations.length)
      throw new Error(
        `it has format ${version()}, from a newer restpipe, and this one reads up to ${migrations.length}`,
      );
    const check = opened.query<{ quick_check: string }, []>("PRAGMA quick_check(1)").get()?.quick_check;
    if (check !== "ok") throw new Error(`it is damaged (${check?.replaceAll("\n", " ")})`);
    opened.run("PRAGMA journal_mode = WAL");
    const migrate = opened.transaction(() => {
      for (const step of migrations.slice(version())) opened.run(step);
      opened.run(`PRAGMA user_version = ${migrations.length}`);
    });
    if (version() < migrations.length) migrate.immediate();
    return opened;
  } catch (error) {
    database?.close();
    const cause = messageOf(error).replace(
      /^(file is not a database|database disk image is malformed)$/,
      "it is damaged ($1)",
    );
    throw new UserError(`Cannot open ${what} ${path}: ${cause}. It was left untouched.`);
  }
}
