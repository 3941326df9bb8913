import { LIMITS } from "../base/limits.ts";
import { shortened } from "../base/shorten.ts";
import type { Steps } from "../base/slices.ts";
import { Journal } from "../storage/journal.ts";
import type { DatedNote } from "../telemetry/audit-entry.ts";

// `kept` never falls as `seq` rises, and is never before `at`, so a time can be looked up in it to find a place in the
// trail. `shares` counts the entries of each source within its kind.
const MIGRATIONS = [
  `CREATE TABLE entries (
     seq INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT, at INTEGER NOT NULL, kept INTEGER NOT NULL, kind INTEGER NOT NULL,
     source TEXT NOT NULL, who TEXT NOT NULL, "by" TEXT NOT NULL, action TEXT NOT NULL, client TEXT, outcome TEXT NOT NULL, detail TEXT
   );
   CREATE UNIQUE INDEX entries_id ON entries (id) WHERE id IS NOT NULL;
   CREATE INDEX entries_kept ON entries (kept);
   CREATE INDEX entries_client ON entries (client) WHERE client IS NOT NULL;
   CREATE INDEX entries_who ON entries (who);
   CREATE INDEX entries_source ON entries (kind, source);
   CREATE TABLE shares (kind INTEGER NOT NULL, source TEXT NOT NULL, count INTEGER NOT NULL, UNIQUE (kind, source));
   CREATE INDEX shares_count ON shares (kind, count DESC);
   CREATE TABLE totals (kind INTEGER PRIMARY KEY, count INTEGER NOT NULL);
   CREATE TRIGGER added AFTER INSERT ON entries BEGIN
     INSERT INTO shares VALUES (new.kind, new.source, 1) ON CONFLICT DO UPDATE SET count = count + 1;
     INSERT INTO totals VALUES (new.kind, 1) ON CONFLICT DO UPDATE SET count = count + 1;
   END;
   CREATE TRIGGER removed AFTER DELETE ON entries BEGIN
     UPDATE shares SET count = count - 1 WHERE kind = old.kind AND source = old.source;
     DELETE FROM shares WHERE kind = old.kind AND source = old.source AND count = 0;
     UPDATE totals SET count = count - 1 WHERE kind = old.kind;
   END;`,
  `ALTER TABLE entries ADD COLUMN via TEXT;
   CREATE INDEX entries_via ON entries (via) WHERE via IS NOT NULL;`,
  "CREATE INDEX entries_action ON entries (action);",
];

/**
 * The kind of each action. Each kind has its own bound on entries. An action that is not listed is a change by an
 * operator, and is of kind 0.
 */
const KINDS: Record<string, number> = {
  ...{ join: 1, lapse: 1, renew: 1, connect: 1, disconnect: 1 },
  ...{ "job-outcome": 2, "event-outcome": 2, "run-outcome": 2, "deploy-outcome": 2, "events-lost": 2, schedule: 2 },
  ...{ call: 3, deny: 3, logs: 3 },
};
/** Rows that one transaction writes or deletes, so that the node's thread is not held. */
export const AUDIT_STEP = 200;

export interface AuditQuery {
  readonly since?: number | undefined;
  readonly client?: string | undefined;
  readonly by?: string | undefined;
  /** Only these actions. With a `!` before them, all but these. */
  readonly action?: readonly string[] | undefined;
  readonly limit: number;
  /** Only the entries that precede this `seq`. */
  readonly before?: number | undefined;
  /** With `after` or `since`, the query gives the oldest entries that follow. Otherwise it gives the newest. */
  readonly after?: number | undefined;
}

export interface KeptEntry extends Record<"by" | "action" | "outcome", string>, Record<"seq" | "at" | "kept", number> {
  readonly client: string | null;
  readonly detail: string | null;
}

/** Entries in the order in which they were kept. `head` is the `seq` of the newest entry in the whole trail. */
export interface AuditPage {
  readonly entries: readonly KeptEntry[];
  readonly head: number;
  /** Every action that the trail has. A 1.1.0 server does not say. */
  readonly actions?: readonly string[];
}

export function isWanted(action: string, filter: AuditQuery["action"] = []): boolean {
  const named = filter.filter((each) => !each.startsWith("!"));
  return !filter.includes(`!${action}`) && (!named.length || named.includes(action));
}

function nameIn(by: string): string {
  return by.slice(by.indexOf(":") + 1);
}

/** `audit.db`. */
export class AuditStore {
  private kept: number;

  private constructor(
    readonly db: Journal,
    private readonly most: number,
  ) {
    this.kept = db.all<KeptEntry>("SELECT kept FROM entries ORDER BY seq DESC LIMIT 1")[0]?.kept ?? 0;
  }

  /** Throws `UserError`. */
  static async open(path: string, most: number = LIMITS.auditEntries): Promise<AuditStore> {
    const use = { refused: "New audit entries wait", large: true };
    return new AuditStore(await Journal.open(path, "the audit trail", MIGRATIONS, use), most);
  }

  /** Adds entries, and skips any whose id is there already. Throws `Refused`. */
  add(notes: readonly DatedNote[], durable: boolean): Promise<void> {
    return this.db.write(() => this.insert(notes), durable);
  }

  /** Returns whether there may be more to delete. */
  async purge(before: number): Promise<boolean> {
    if (!this.db.all("SELECT 1 FROM entries WHERE kept < ? LIMIT 1", before).length) return false;
    const { db } = this;
    const sql = "DELETE FROM entries WHERE seq = (SELECT seq FROM entries WHERE kept < ? ORDER BY kept LIMIT 1)";
    await db.write(function* (): Steps<void> {
      for (let left = AUDIT_STEP; left && db.change(sql, before); left--) yield;
    }, false);
    return true;
  }

  read({ since, client, by, action, limit, after, before }: AuditQuery): AuditPage {
    const seqOf = (sql: string, ...values: number[]): number | undefined =>
      this.db.all<KeptEntry>(sql, ...values)[0]?.seq;
    const head = seqOf("SELECT seq FROM entries ORDER BY seq DESC LIMIT 1") ?? 0;
    const first =
      since === undefined
        ? 0
        : (seqOf("SELECT seq FROM entries WHERE kept >= ? ORDER BY kept LIMIT 1", since) ?? head + 1);
    const newest = since === undefined && after === undefined;
    const select = (more: object): KeptEntry[] => {
      const terms = Object.entries({
        // A place beyond the end is from before a restore.
        "seq > ?": Math.max(after !== undefined && after <= head ? after : 0, first - 1),
        "seq < ?": before,
        "at >= ?": since,
        "client = ?": client?.toLowerCase(),
        ...more,
      }).filter((term): term is [string, string | number] => term[1] !== undefined);
      return this.db.all(
        `SELECT seq, at, kept, "by", action, client, outcome, detail FROM entries ${client ? "INDEXED BY entries_client" : ""}
         WHERE ${terms.map(([test]) => test).join(" AND ")} ORDER BY seq ${newest ? "DESC" : ""} LIMIT ?`,
        ...terms.map(([, value]) => value),
        limit,
      );
    };
    const name = by && nameIn(by).toLowerCase();
    const actions = this.actions();
    const wanted = action && actions.filter((each) => isWanted(each, action));
    // The plus keeps SQLite from the index of actions, since that of a client or a sender is the narrower.
    const among = { "+action IN (SELECT value FROM json_each(?))": wanted && JSON.stringify(wanted) };
    // Otherwise each action is read by itself, so that the index gives its entries in order however rare they are.
    const found =
      wanted && !client && !name
        ? wanted.flatMap((each) => select({ "action = ?": each }))
        : [
            ...select({ ...among, "who = ?": name, '"by" = ?': by?.includes(":") ? by : undefined }),
            ...(name ? select({ ...among, "via = ?": name }) : []),
          ];
    found.sort((a, b) => a.seq - b.seq);
    return { entries: newest ? found.slice(-limit) : found.slice(0, limit), head, actions };
  }

  /** It steps from each action to the next, since `DISTINCT` would read the whole index. */
  private actions(): string[] {
    const following = (action: string): string | undefined =>
      this.db.all<KeptEntry>("SELECT action FROM entries WHERE action > ? ORDER BY action LIMIT 1", action)[0]?.action;
    const actions: string[] = [];
    for (let action = following(""); action !== undefined; action = following(action)) actions.push(action);
    return actions;
  }

  private *insert(notes: readonly DatedNote[]): Steps<void> {
    // An insert that met a conflict would use up a `seq`, and a hole in those is taken for an entry that has aged out.
    const sql = `INSERT INTO entries (id, at, kept, kind, source, who, "by", action, client, outcome, detail, via)
                 SELECT ?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12 WHERE NOT EXISTS (SELECT 1 FROM entries WHERE id = ?1)`;
    this.db.checkRoom(notes.length * 1024);
    for (const { id = null, at, by, action, client, outcome = "ok", detail, via } of notes) {
      const kind = KINDS[action] ?? 0;
      const name = client?.slice(0, 255) || null;
      const text =
        detail === undefined ? null : shortened(detail, LIMITS.auditDetailCharacters).replace("\n[…]\n", " … ");
      const source = (kind === 1 && name) || by;
      const who = nameIn(by).toLowerCase();
      const sender = via ? nameIn(via).toLowerCase() : null;
      this.kept = Math.max(this.kept, at);
      this.db.change(sql, id, at, this.kept, kind, source, who, by, action, name, outcome, text, sender);
      yield;
    }
    yield* this.trim();
  }

  /**
   * Keeps each kind within its bound. The source with the most entries of a kind loses its oldest, so that one noisy
   * host or token pushes out only its own.
   */
  private *trim(): Steps<void> {
    const { db, most } = this;
    const largest = "SELECT source FROM shares WHERE kind = ?1 ORDER BY count DESC, rowid LIMIT 1";
    const sql = `DELETE FROM entries WHERE seq = (SELECT min(seq) FROM entries WHERE kind = ?1 AND source = (${largest}))`;
    for (const { kind, count } of db.all<{ kind: number; count: number }>("SELECT * FROM totals WHERE count > ?", most))
      for (let excess = Math.min(count - most, 2 * AUDIT_STEP); excess > 0; excess--) yield void db.change(sql, kind);
  }
}
