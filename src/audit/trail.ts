import { join } from "node:path";
import { ignore, messageOf } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { Wakeup } from "../base/wait.ts";
import { Refused } from "../event/failure.ts";
import { type Audit, type AuditNote, BY_ITSELF, type DatedNote } from "../telemetry/audit-entry.ts";
import { clearFault, setFault } from "../telemetry/faults.ts";
import type { Readings } from "../telemetry/metrics.ts";
import { AUDIT_STEP, type AuditPage, type AuditQuery, AuditStore } from "./store.ts";

export const AUDIT_FILE = "audit.db";
const ROUND_MS = { usually: 1000, afterNote: 50 };

/** The entries that were written with their changes, in the ledger. */
export interface NoteSource {
  waiting(limit: number): DatedNote[];
  remove(notes: readonly DatedNote[]): Promise<void>;
}

/** A server's audit trail. Nothing that it records waits for it, and the server goes on if it cannot be written. */
export class AuditTrail {
  private store: AuditStore | undefined;
  private readonly unwritten: DatedNote[] = [];
  private readonly dropped = { all: 0, unsaid: 0 };
  private readonly changed = new Wakeup();
  private round: Promise<void> | undefined;
  private fault = "";
  private stopped = false;
  private readonly path: string;

  constructor(
    dir: string,
    private readonly keepMs: number,
    private readonly source: NoteSource,
  ) {
    this.path = join(dir, AUDIT_FILE);
  }

  readonly note: Audit = (note) => {
    if (this.unwritten.length >= LIMITS.unwrittenAuditEntries) {
      this.dropped.all++;
      this.dropped.unsaid++;
    } else if (this.unwritten.push({ ...note, at: Date.now() }) === 1) this.changed.wake();
  };

  async run(): Promise<void> {
    while (!this.stopped) {
      await this.flush();
      if (!this.unwritten.length || this.fault) await this.changed.wait(ROUND_MS.usually);
      await Bun.sleep(ROUND_MS.afterNote);
    }
  }

  /**
   * Reads the trail. What is waiting is written first, so the answer has all that happened before it was asked for.
   * Throws `Refused`.
   */
  async read(query: AuditQuery): Promise<AuditPage> {
    await this.round;
    await this.flush();
    if (!this.store) throw new Refused("Unavailable", this.fault);
    return this.store.read(query);
  }

  /** Resolves once the note has been written, which happens only once for its `id`. Throws `Refused`. */
  async record(note: AuditNote & { readonly id: string }): Promise<void> {
    this.note(note);
    await this.read({ limit: 1 });
    if (this.fault) throw new Refused("Unavailable", this.fault);
  }

  readings(): Readings {
    return { audit_dropped_total: { help: "Audit entries that could not be kept.", value: this.dropped.all } };
  }

  async close(): Promise<void> {
    await this.round;
    await this.flush();
    this.stopped = true;
    this.changed.wake();
    await this.store?.db.close().catch(ignore);
    this.store = undefined;
  }

  private flush(): Promise<void> {
    this.round ??= this.write()
      .then(
        () => {
          this.fault = "";
          clearFault(this.path, "The audit trail is being written again");
        },
        (error) => {
          this.fault = `Cannot write the audit trail. ${messageOf(error)}`;
          setFault(this.path, this.fault);
        },
      )
      .finally(() => {
        this.round = undefined;
      });
    return this.round;
  }

  private async write(): Promise<void> {
    if (this.stopped) return;
    this.store ??= await AuditStore.open(this.path);
    const { store, source, unwritten, dropped } = this;
    for (let left = unwritten.length; ; ) {
      const noted = source.waiting(AUDIT_STEP);
      const own = unwritten.slice(0, Math.min(left, AUDIT_STEP));
      if (!noted.length && !own.length) break;
      // Entries from the ledger are removed there only once they are on the disk here.
      await store.add(
        [...noted, ...own].sort((a, b) => a.at - b.at),
        noted.length > 0,
      );
      left -= unwritten.splice(0, own.length).length;
      if (noted.length) await source.remove(noted);
    }
    if (dropped.unsaid && !unwritten.length) {
      this.note({
        action: "audit",
        by: BY_ITSELF,
        outcome: "failed",
        detail: `${dropped.unsaid} entries were dropped, since the disk did not keep up`,
      });
      dropped.unsaid = 0;
    }
    for (let steps = 0; steps < 50 && (await store.purge(Date.now() - this.keepMs)); steps++);
  }
}
