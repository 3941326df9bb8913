import type { NameState } from "../base/names.ts";
import type { Format } from "../storage/database.ts";
import { OFFERS_TABLES } from "./kept-offers.ts";
import { floorOf, REGISTERS_TABLE } from "./registers.ts";

export interface NameRecord extends NameState {
  readonly revoked: boolean;
  readonly expires: number | null;
  readonly lastSeen: number | null;
  readonly address: string | null;
  /** Rises with every change to a state, so that a reader can ask for what is new. */
  readonly changed: number;
}

export const LEDGER_FILE = "ledger.db";

export const FORMAT: Format = {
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
    REGISTERS_TABLE,
    OFFERS_TABLES,
  ],
};

export const MERGE = `
  INSERT INTO names (name, role, generation, granted, changed)
  VALUES ($name, $role, $generation, $granted, (SELECT max(coalesce(max(changed), 0), ${floorOf("'names'")}) + 1 FROM names))
  ON CONFLICT DO UPDATE SET generation = max(generation, $generation), granted = max(granted, $granted), changed = excluded.changed
  WHERE $generation > generation OR $granted > granted`;

export const UNSEE = "UPDATE names SET lastSeen = NULL, address = NULL, expires = NULL WHERE name = ?";

export function isRevoked({ generation, granted }: NameState): boolean {
  return generation > 0 && granted < generation;
}
