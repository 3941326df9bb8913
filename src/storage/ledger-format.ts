import type { Format } from "./database.ts";

export const LEDGER_FILE = "ledger.db";

/** A new feature needs no new step here, since its values are rows of `registers`. */
export const LEDGER_FORMAT: Format = {
  what: "the ledger of names",
  remedy: "`restpipe restore` puts a backup in its place.",
  pragmas:
    "PRAGMA busy_timeout = 5000; PRAGMA synchronous = FULL; PRAGMA cache_size = -512; PRAGMA wal_autocheckpoint = 0",
  migrations: [
    `CREATE TABLE names (
       name TEXT PRIMARY KEY, role TEXT NOT NULL, generation INTEGER NOT NULL, granted INTEGER NOT NULL,
       expires INTEGER, lastSeen INTEGER, address TEXT, changed INTEGER NOT NULL
     ) WITHOUT ROWID;
     CREATE INDEX names_changed ON names (changed);
     CREATE TABLE invites (
       hash TEXT PRIMARY KEY, name TEXT NOT NULL, generation INTEGER NOT NULL, expires INTEGER NOT NULL, publicKey TEXT
     ) WITHOUT ROWID;`,
    `
  CREATE TABLE registers (
    kind TEXT NOT NULL, name TEXT NOT NULL, value TEXT, stamp INTEGER NOT NULL, changed INTEGER NOT NULL,
    PRIMARY KEY (kind, name)
  ) WITHOUT ROWID;
  CREATE INDEX registers_changed ON registers (kind, changed);`,
    `
  CREATE TABLE offers (digest TEXT PRIMARY KEY, json TEXT NOT NULL);
  CREATE TABLE offered (name TEXT PRIMARY KEY, digest TEXT NOT NULL, stamp INTEGER NOT NULL) WITHOUT ROWID;`,
  ],
};
