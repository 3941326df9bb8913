import type { Holding, TakeOrder } from "../messages.ts";
import { isInUse, SETTINGS_LEVEL } from "../messages.ts";
import type { ChosenEntries } from "../settings/chooser.ts";
import { NO_ENTRIES } from "../settings/entries.ts";
import type { SettingsSheet } from "../settings/sheet.ts";
import { deploymentOf, NODE_SETTINGS } from "../statement.ts";
import type { FleetFacts, KnownReport } from "./holdings.ts";
import { holdingOf, progressOf } from "./holdings.ts";
import { fleetAsSeen, type Lane } from "./lane.ts";
import { isMember, membersOf } from "./membership.ts";
import type { Issued, StandingRecord } from "./records.ts";
import { dueFor } from "./rollout.ts";

const TOO_OLD = "The restpipe on this host is too old for settings. Upgrade it to 1.2.0 or later.";

/** What keeps a host from its deployment's next revision. With `due`, its settings come first, and need nobody's help. */
export type SettingsHold = Pick<KnownReport, "unable" | "awaits"> | "due";

/**
 * The rollout of one deployment's settings. A host has a statement if it has the entries that the statement gives it
 * now. So a change passes over the hosts that it does not concern, and a new label makes a host due with no new statement.
 */
export class SettingsLane implements Lane {
  readonly fleet: FleetFacts;
  private readonly kept: readonly Issued[];
  /** The rules look at each host many times, and a lane lasts for one use. */
  private readonly seen = new Map<string, { readonly report: KnownReport; readonly as: KnownReport }>();
  private readonly chosen = new Map<string, ChosenEntries | undefined>();

  /** `deployment` is the one that the settings are for, if that stands. */
  constructor(
    readonly record: StandingRecord,
    private readonly deployment: StandingRecord | undefined,
    private readonly whole: FleetFacts,
    readonly sheetOf: (issued: Issued) => SettingsSheet | undefined,
  ) {
    this.kept = [record.newest, ...record.earlier];
    this.fleet = fleetAsSeen(whole, (host, report) => this.see(host, report), {
      matches: (host) => this.isInScope(host) && this.isConcerned(host),
      matching: () => this.hostsInScope().filter((host) => this.isConcerned(host)),
    });
  }

  see(host: string, report: KnownReport): KnownReport {
    const known = this.seen.get(host);
    if (known?.report === report) return known.as;
    const as = this.translate(host, report);
    this.seen.set(host, { report, as });
    return as;
  }

  private translate(host: string, report: KnownReport): KnownReport {
    const { name, newest } = this.record;
    if (report.unable) return report;
    if ((report.level ?? 0) < SETTINGS_LEVEL) return { unable: TOO_OLD, holdings: [] };
    const holding = this.holdingAsSeen(host, report);
    const lacksNewest = holding.sequence !== newest.sequence && !holding.busy;
    const sealed = lacksNewest ? this.unsealedFor(host, newest, report) : [];
    const awaits = `It lacks the secret ${sealed.join(", ")}, which is not sealed to its key. Run \`restpipe set ${deploymentOf(name)} --reseal\`.`;
    const app = this.deployment?.name;
    const note = app && !holdingOf(report, app)?.revision ? `It has yet to start ${app}.` : holding.note;
    return { holdings: [{ ...holding, note }], awaits: sealed.length ? awaits : undefined };
  }

  mayStart(host: string, issued: Issued): boolean {
    return !!this.sheetOf(issued) && !this.unsealedFor(host, issued, this.whole.reportOf(host)).length;
  }

  particularsFor(host: string, issued: Issued): ReturnType<Lane["particularsFor"]> {
    const sheet = this.sheetOf(issued);
    const chosen = this.chosenFor(host, issued);
    if (!sheet || !chosen) return undefined;
    const seals = chosen.entries.flatMap(({ id }) => {
      const seal = sheet.seals.get(id)?.get(host);
      return seal ? [[id, seal.sealed]] : [];
    });
    const grant = { tree: sheet.tree.prunedTo(chosen.places), seals: Object.fromEntries(seals) };
    return { variant: chosen.digest, grant };
  }

  holdOf(host: string): SettingsHold | undefined {
    const { record, whole } = this;
    const report = whole.reportOf(host);
    if (!report || report.unable || !this.isConcerned(host)) return undefined;
    const seen = this.see(host, report);
    if (seen.unable) return { unable: seen.unable };
    if (seen.awaits) return { awaits: seen.awaits };
    const holding = holdingOf(seen, record.name);
    if (holding?.busy || dueFor(record, seen)) return "due";
    const refusal = holding?.declined.find(({ sequence, counts }) => sequence === record.newest.sequence && !counts);
    const hasNone = !holdingOf(report, record.name)?.revision;
    return refusal && hasNone ? { unable: `It did not take its settings. ${refusal.cause}` } : undefined;
  }

  /** An order for the newest settings, if the host could have them and has not. */
  orderForNewest(host: string): TakeOrder | undefined {
    const { name, newest } = this.record;
    const progress = progressOf(this.fleet.reportOf(host), name, newest.sequence);
    const particulars = ["none", "failed"].includes(progress) && this.particularsFor(host, newest);
    if (!particulars) return undefined;
    return { name, action: "take", signed: newest.signed, sequence: newest.sequence, settle: 0, ...particulars };
  }

  chosenFor(host: string, issued: Issued): ChosenEntries | undefined {
    const choose = (): ChosenEntries | undefined => this.sheetOf(issued)?.chooser.chosenFor(this.whole.traitsOf(host));
    return issued === this.record.newest ? this.chosen.getOrInsertComputed(host, choose) : choose();
  }

  private isInScope(host: string): boolean {
    const { deployment, whole } = this;
    if (this.record.name === NODE_SETTINGS) return whole.matches(host, "*");
    return !!deployment && isMember(deployment, host, whole);
  }

  private hostsInScope(): string[] {
    const { deployment, whole } = this;
    if (this.record.name === NODE_SETTINGS) return whole.matching("*");
    return deployment ? membersOf(deployment, whole) : [];
  }

  /** While the server lacks the sheet, any host may be. */
  private isConcerned(host: string): boolean {
    const { name, newest } = this.record;
    return isInUse(holdingOf(this.whole.reportOf(host), name)) || this.chosenFor(host, newest)?.digest !== NO_ENTRIES;
  }

  private holdingAsSeen(host: string, report: KnownReport): Holding {
    const { name } = this.record;
    const holding = holdingOf(report, name) ?? { name, sequence: 0, revision: null, declined: [] };
    const digestOf = (issued: Issued | undefined): string | undefined => issued && this.chosenFor(host, issued)?.digest;
    const declined = holding.declined.filter(
      ({ sequence, variant }) => variant === digestOf(this.kept.find((each) => each.sequence === sequence)),
    );
    const held = this.kept.find((issued) => digestOf(issued) === (holding.revision ?? NO_ENTRIES));
    const starting = holding.busy?.trial ? "It is trying other settings." : undefined;
    if (held)
      return {
        ...holding,
        declined,
        starting,
        unchanged: holding.sequence < held.sequence,
        sequence: held.sequence,
        revision: held.content,
      };
    // It may have taken a statement that now gives it other entries, and then it is just short of that one. The rules
    // take a revision to mean that the host has something to lose.
    const isAtWork = name === NODE_SETTINGS || !!holdingOf(report, deploymentOf(name))?.revision;
    const isShort = this.kept.some(({ sequence }) => sequence === holding.sequence);
    const sequence = isShort ? holding.sequence - 0.5 : holding.sequence;
    return { ...holding, declined, sequence, revision: isAtWork ? (holding.revision ?? NO_ENTRIES) : null };
  }

  /** The keys of the host's secrets that it could not open. */
  private unsealedFor(host: string, issued: Issued, report: KnownReport | undefined): string[] {
    const seals = this.sheetOf(issued)?.seals;
    const isOpenable = (id: string): boolean =>
      !!report?.sealing && seals?.get(id)?.get(host)?.key === report.sealing.key;
    const entries = this.chosenFor(host, issued)?.entries ?? [];
    return entries.flatMap(({ id, key, sealed }) => (sealed === undefined || isOpenable(id) ? [] : key));
  }
}
