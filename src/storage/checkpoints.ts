import type { Database } from "bun:sqlite";

// While a database's log is only appended to, a copy of the database and then of its log is consistent.

const CHECKPOINT_PAGES = 2000;
const open = new Set<Database>();
let backups = 0;

function apply(database: Database): void {
  database.run(`PRAGMA wal_autocheckpoint = ${backups ? 0 : CHECKPOINT_PAGES}`);
}

/** For a busy database. Returns what to call before it is closed. */
export function yieldToBackups(database: Database): () => void {
  open.add(database);
  apply(database);
  return () => open.delete(database);
}

export function backupUnderWay(): boolean {
  return backups > 0;
}

/** Keeps the logs from starting over, until what it returns is called. */
export function holdCheckpoints(): () => void {
  const change = (by: number): void => {
    backups += by;
    for (const database of open) apply(database);
  };
  change(1);
  return () => change(-1);
}
