import { randomHex } from "../base/random.ts";
import { readVersioned, versioned } from "../storage/versioned.ts";
import type { AuditNote, DatedNote } from "../telemetry/audit-entry.ts";
import type { LedgerFile } from "./registers.ts";

/**
 * Audit entries that were written in the transaction of their change, and that the server has yet to move to its trail.
 * They are rows of the registers' table, of a kind that no server shares and earlier releases pass over.
 */
export class LedgerNotes {
  /** The `by` of a note that gives none. Until it is set, nothing is noted. */
  actor: string | undefined;
  private readonly prefix = randomHex(6);
  private count = 0;

  constructor(private readonly file: LedgerFile) {}

  /** Within the change's own `write`. Throws `UserError`. */
  add(note: Omit<AuditNote, "by"> & { readonly by?: string | undefined }): void {
    if (!this.actor) return;
    const at = Date.now();
    const id = `${at.toString(16).padStart(12, "0")}${this.prefix}${(this.count++).toString(16).padStart(8, "0")}`;
    this.put([{ ...note, by: note.by ?? this.actor, at, id }]);
  }

  put(notes: readonly DatedNote[]): void {
    this.file.write(() => {
      const insert = this.file.database().query("INSERT OR IGNORE INTO registers VALUES ('audit', ?, ?, 0, 0)");
      for (const note of notes) insert.run(note.id ?? "", versioned(note));
    });
  }

  /** Oldest first. */
  waiting(limit: number): DatedNote[] {
    const sql = "SELECT value FROM registers WHERE kind = 'audit' ORDER BY name LIMIT ?";
    return this.file
      .database()
      .query(sql)
      .values(limit)
      .flatMap(([value]) => readVersioned<DatedNote>(String(value)) ?? []);
  }

  /** Throws `UserError`. */
  async remove(notes: readonly DatedNote[]): Promise<void> {
    await this.file.ready();
    this.file.write(() => {
      for (const { id = "" } of notes)
        this.file.database().query("DELETE FROM registers WHERE kind = 'audit' AND name = ?").run(id);
    });
  }
}
