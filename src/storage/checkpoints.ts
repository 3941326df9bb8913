// While a database's log is only appended to, a copy of the database and then of its log is consistent.

let backups = 0;

export function backupUnderWay(): boolean {
  return backups > 0;
}

/** Keeps the journals' logs from starting over, until what it returns is called. */
export function holdCheckpoints(): () => void {
  backups++;
  return () => void backups--;
}
