import { messageOf } from "../../base/errors.ts";
import type { Gathered } from "../../event/route-table.ts";
import { question } from "../../event/route-table.ts";
import type { Route } from "../../event/types.ts";
import { BY_ITSELF } from "../../telemetry/audit-entry.ts";
import { limited } from "../../telemetry/log.ts";
import type { JoiningParts } from "../joining/joining.ts";

const ROUND_MS = 500;
const OLD_RECORDS_MS = 60_000;
/** After a start, the hosts have this long to find the server again. */
const RETURN_MS = 15_000;
/** As many as fit in one question between servers. */
const AT_ONCE = 500;
const PAUSES_IN_A_LAPSE = 3;

const logTrouble = limited("warn", "failures to tidy the ledger");
const logLapse = limited("info", "ephemeral clients that were forgotten");

/** The other servers of a cluster, as far as absence goes. */
export interface AbsenceQuestions {
  gather<Answer>(question: string, argument: unknown): Promise<Gathered<Answer>>;
}

/** What a server knows of where its clients are. */
export interface ClientPresence {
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
    private readonly state: JoiningParts,
    private readonly presence: ClientPresence,
    private readonly others: AbsenceQuestions | undefined,
    private readonly decides: boolean,
  ) {
    state.names.onForgotten((names) => {
      for (const name of names) this.elsewhere.delete(name);
    });
  }

  /** Tells another server for how many milliseconds each of these clients has been away from this one. */
  readonly absences: Route = question<string[]>((names) =>
    names.map((name) =>
      this.presence.isConnected(name)
        ? 0
        : Date.now() - Math.max(this.state.names.get(name)?.lastSeen ?? 0, this.startedAt),
    ),
  );

  /** An ephemeral host must notice a dead pipe, and dial again, well before it would be forgotten. */
  longestPauseOf(name: string): number | undefined {
    const ephemeral = this.state.joins.joined.get(name)?.ephemeral;
    return ephemeral ? (ephemeral * 1000) / PAUSES_IN_A_LAPSE : undefined;
  }

  async start(): Promise<void> {
    try {
      if (this.decides && !this.state.ledger.readOnly) await this.forgetAbsent();
      await this.state.ledger.ready();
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
    const { ledger, names, invites, joins } = this.state;
    if (performance.now() - this.oldRecordsAt > OLD_RECORDS_MS) {
      this.oldRecordsAt = performance.now();
      invites.dropOld();
      joins.dropOld();
    }
    ledger.tidy();
    names.deletePassing();
  }

  private lapse(gone: readonly string[]): void {
    const { ledger, names, audit } = this.state;
    ledger.write(() => {
      for (const client of gone) {
        names.forget(client, true);
        audit({ action: "lapse", by: BY_ITSELF, client });
      }
    });
  }

  /** A revoked one stays, or it could join again as if it had only lapsed. */
  private isOverdue(name: string): boolean {
    const { at = 0, ephemeral } = this.state.joins.joined.get(name) ?? {};
    const known = ephemeral && !this.presence.isConnected(name) ? this.state.names.get(name) : undefined;
    if (!ephemeral || !known || known.revoked) return false;
    // The time for which the server was down does not count, nor the time that a new host takes to dial.
    const excused = at < this.startedAt ? this.startedAt + RETURN_MS : known.lastSeen ? 0 : at + RETURN_MS;
    const since = Math.max(at, known.lastSeen ?? 0, this.elsewhere.get(name) ?? 0);
    const seen = Math.max(known.lastSeen ?? 0, this.elsewhere.get(name) ?? 0) > this.startedAt;
    return Date.now() - (seen ? since : Math.max(since, excused)) > ephemeral * 1000 + this.presence.leaveOf(name);
  }

  private async forgetAbsent(): Promise<void> {
    const due = this.state.joins.joined.byName
      .keys()
      .filter((name) => this.isOverdue(name))
      .take(AT_ONCE)
      .toArray();
    const { answers, unanswered } = (due.length && (await this.others?.gather<number[]>("absences", due))) || {
      answers: [],
      unanswered: [],
    };
    if (due.length) await this.state.ledger.ready();
    if (unanswered.length || this.stopped) return;
    for (const { value } of answers)
      for (const [at, name] of due.entries())
        this.elsewhere.set(name, Math.max(this.elsewhere.get(name) ?? 0, Date.now() - (value[at] ?? 0)));
    const gone = due.filter((name) => this.isOverdue(name));
    if (gone.length) this.lapse(gone);
    for (const name of gone) logLapse(`${name} is forgotten, since it is ephemeral and has stayed away`);
  }
}
