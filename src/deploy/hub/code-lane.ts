import type { FleetFacts, KnownReport } from "./holdings.ts";
import { progressOf } from "./holdings.ts";
import { fleetAsSeen, type Lane } from "./lane.ts";
import type { Issued, StandingRecord } from "./records.ts";
import type { SettingsLane } from "./settings-lane.ts";

/** The rollout of a deployment's code, or of an upgrade. A host takes its settings before a revision, which may need them. */
export class CodeLane implements Lane {
  readonly fleet: FleetFacts;

  constructor(
    readonly record: StandingRecord,
    private readonly settings: SettingsLane | undefined,
    whole: FleetFacts,
    private readonly canServe: (content: string) => boolean,
  ) {
    this.fleet = settings ? fleetAsSeen(whole, (host, report) => this.see(host, report)) : whole;
  }

  see(host: string, report: KnownReport): KnownReport {
    const { name, newest } = this.record;
    const hold = this.settings && progressOf(report, name, newest.sequence) === "none" && this.settings.holdOf(host);
    return hold && hold !== "due" ? { ...report, ...hold } : report;
  }

  mayStart(host: string, { content }: Issued): boolean {
    return this.canServe(content) && !this.settings?.holdOf(host);
  }

  particularsFor(host: string): ReturnType<Lane["particularsFor"]> {
    return this.settings?.holdOf(host) ? undefined : { orWith: this.settings?.orderForNewest(host) };
  }
}
