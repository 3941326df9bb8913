import { messageOf } from "../base/errors.ts";
import type { Gathered } from "../event/route-table.ts";
import { question } from "../event/route-table.ts";
import type { Route } from "../event/types.ts";
import { limited } from "../telemetry/log.ts";
import type { Ledger } from "./ledger.ts";

const ROUND_MS = 500;
const OLD_RECORDS_MS = 60_000;
/** After a start, for the hosts to find the server again. */
const RETURN_MS = 15_000;
/** As many as fit in one question between servers. */
const AT_ONCE = 500;

const logTrouble = limited("warn", "failures to tidy the ledger");
const logLapse = limited("info", "ephemeral clients that were forgotten");

/** The other servers of a cluster, as far as absence goes. */
export interface Witnesses {
  gather<Answer>(question: string, argument: unknown): Promise<Gathered<Answer>>;
}

/** What a server knows of where its clients are. */
export interface Attendance {
  isConnected(name: string): boolean;
  /** Milliseconds of its absence that do not count, because the server has caused them. */
  leaveOf(name: string): number;
}

/** On a server: forgets ephemeral hosts that have stayed away, and clears the ledger of what is void. */
export class Housekeeping {
  private readonly startedAt = Date.now();
  /** By name: when another server last had it. */
  private readonly elsewhere = new Map<string, number>();
  private timer: Timer | undefined;
  private oldRecordsAt = Number.NEGATIVE_INFINITY;
  private stopped = false;

  /** Only the server that `decides`, the one with the CA's key, forgets anyone. */
  constructor(
    private readonly ledger: Ledger,
    private readonly attendance: Attendance,
    private readonly others: Witnesses | undefined,
    private readonly decides: boolean,
  ) {
    ledger.onForgotten((names) => {
      for (const name of names) this.elsewhere.delete(name);
    });
  }

  /** For another server: the milliseconds for which each has been away from this one. */
  readonly absences: Route = question<string[]>((names) =>
    names.map((name) =>
      this.attendance.isConnected(name)
        ? 0
        : Date.now() - Math.max(this.ledger.get(name)?.lastSeen ?? 0, this.startedAt),
    ),
  );

  async start(): Promise<void> {
    try {
      if (this.decides && !this.ledger.readOnly) await this.forgetAbsent();
      await this.ledger.ready();
      if (!this.stopped) this.tidy();
    } catch (error) {
      logTrouble(`Cannot tidy the ledger: ${messageOf(error)}`);
    }
    if (!this.stopped) this.timer = setTimeout(() => void this.start(), ROUND_MS).unref();
  }

  stop(): void {
    this.stopped = true;
    clearTimeout(this.timer);
  }

  private tidy(): void {
    const { ledger } = this;
    if (performance.now() - this.oldRecordsAt > OLD_RECORDS_MS) {
      this.oldRecordsAt = performance.now();
      ledger.invites.dropOld();
      ledger.entrants.dropOld();
    }
    ledger.tidy();
  }

  /** A revoked one stays, or it could join again as if it had only lapsed. */
  private isOverdue(name: string): boolean {
    const { at = 0, ephemeral } = this.ledger.entrants.entries.get(name) ?? {};
    const known = ephemeral && !this.attendance.isConnected(name) ? this.ledger.get(name) : undefined;
    if (!ephemeral || !known || known.revoked) return false;
    // The time for which the server was down does not count, nor the time that a new host takes to dial.
    const excused = at < this.startedAt ? this.startedAt + RETURN_MS : known.lastSeen ? 0 : at + RETURN_MS;
    const since = Math.max(at, known.lastSeen ?? 0, this.elsewhere.get(name) ?? 0);
    const seen = Math.max(known.lastSeen ?? 0, this.elsewhere.get(name) ?? 0) > this.startedAt;
    return Date.now() - (seen ? since : Math.max(since, excused)) > ephemeral * 1000 + this.attendance.leaveOf(name);
  }

  private async forgetAbsent(): Promise<void> {
    const due = this.ledger.entrants.entries.byName
      .keys()
      .filter((name) => this.isOverdue(name))
      .take(AT_ONCE)
      .toArray();
    const { answers, unanswered } = (due.length && (await this.others?.gather<number[]>("absences", due))) || {
      answers: [],
      unanswered: [],
    };
    if (due.length) await this.ledger.ready();
    if (unanswered.length || this.stopped) return;
    for (const { value } of answers)
      for (const [at, name] of due.entries())
        this.elsewhere.set(name, Math.max(this.elsewhere.get(name) ?? 0, Date.now() - (value[at] ?? 0)));
    const gone = due.filter((name) => this.isOverdue(name));
    if (gone.length) this.ledger.forget(gone, true);
    for (const name of gone) logLapse(`${name} is forgotten, since it is ephemeral and has stayed away`);
  }
}
