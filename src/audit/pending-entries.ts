import { randomHex } from "../base/random.ts";
import type { Ledger } from "../storage/ledger.ts";
import { readVersioned, versioned } from "../storage/versioned.ts";
import type { Audit, DatedNote } from "../telemetry/audit-entry.ts";

/**
 * Audit entries that were written in the transaction of their change, and that the server has yet to move to its trail.
 * They are rows of the registers' table, of a kind that no server shares and earlier releases pass over.
 */
export class PendingAuditEntries {
  private readonly prefix = randomHex(6);
  private count = 0;

  constructor(private readonly ledger: Ledger) {}

  /**
   * Adds an entry. Call it within the change's own transaction, so that the two stand or fall together. Throws
   * `UserError`.
   */
  readonly add: Audit = (entry) => {
    const at = Date.now();
    const id = `${at.toString(16).padStart(12, "0")}${this.prefix}${(this.count++).toString(16).padStart(8, "0")}`;
    this.put([{ ...entry, at, id }]);
  };

  put(entries: readonly DatedNote[]): void {
    this.ledger.write(() => {
      const insert = this.ledger.database().query("INSERT OR IGNORE INTO registers VALUES ('audit', ?, ?, 0, 0)");
      for (const entry of entries) insert.run(entry.id ?? "", versioned(entry));
    });
  }

  /** The oldest come first. */
  waiting(limit: number): DatedNote[] {
    const sql = "SELECT value FROM registers WHERE kind = 'audit' ORDER BY name LIMIT ?";
    return this.ledger
      .database()
      .query(sql)
      .values(limit)
      .flatMap(([value]) => readVersioned<DatedNote>(String(value)) ?? []);
  }

  /** Throws `UserError`. */
  async remove(entries: readonly DatedNote[]): Promise<void> {
    await this.ledger.ready();
    this.ledger.write(() => {
      for (const { id = "" } of entries)
        this.ledger.database().query("DELETE FROM registers WHERE kind = 'audit' AND name = ?").run(id);
    });
  }
}
