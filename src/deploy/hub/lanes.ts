import type { AuditNote } from "../../telemetry/audit-entry.ts";
import type { HostReport, Order } from "../messages.ts";
import { isInUse } from "../messages.ts";
import { deploymentOf, kindOfName, NODE_SETTINGS, settingsNameOf, UPGRADE } from "../statement.ts";
import { isSameTrack } from "../tracks.ts";
import { CodeLane } from "./code-lane.ts";
import type { FleetFacts, KnownReport } from "./holdings.ts";
import { holdingOf } from "./holdings.ts";
import type { Lane } from "./lane.ts";
import { isMember, mustDrop } from "./membership.ts";
import type { DeploymentRecord, DeploymentRecords, StandingRecord } from "./records.ts";
import { isStanding } from "./records.ts";
import type { RevisionStore } from "./revision-store.ts";
import { SettingsLane } from "./settings-lane.ts";
import type { SheetStore } from "./sheet-store.ts";

/** Puts what a lane's rollout has come to into the record that the lane was made from. */
function withLane(record: StandingRecord, { track }: Lane, next: StandingRecord | undefined): StandingRecord {
  if (!next) return record;
  const { newest, earlier, trying, failures, excused, completed, stopped } = next;
  const state = { newest, trying, failures, excused, completed, stopped };
  if (!track) return { ...record, ...state, earlier };
  return { ...record, tracks: record.tracks?.map((each) => (isSameTrack(each, track) ? { ...each, ...state } : each)) };
}

/** Makes the lanes of all the rollouts that stand. They hold no state, and so are made anew for each use. */
export class Lanes {
  constructor(
    readonly deployments: DeploymentRecords,
    private readonly settings: DeploymentRecords,
    private readonly fleet: FleetFacts,
    private readonly revisions: Pick<RevisionStore, "whole">,
    private readonly sheets: Pick<SheetStore, "get">,
  ) {}

  all(): Lane[] {
    return [...this.settings.standing(), ...this.deployments.standing()].flatMap((record) => this.of(record));
  }

  /** The lanes of one name, with the stable track's first. */
  named(name: string): Lane[] {
    const record = this.recordsOf(name).get(name);
    return isStanding(record) ? this.of(record) : [];
  }

  of(record: StandingRecord): Lane[] {
    return kindOfName(record.name) === "settings" ? [this.settingsLane(record)] : this.tracksOf(record);
  }

  tracksOf(record: StandingRecord): CodeLane[] {
    // An upgrade does not wait for the node's settings, since it may be what a host needs in order to take them.
    const settings = record.name === UPGRADE ? undefined : this.settingsOf(record.name);
    const canServe = (content: string): boolean => this.revisions.whole.has(content);
    return [undefined, ...(record.tracks ?? [])].map(
      (track) => new CodeLane(record, track, settings, this.fleet, canServe),
    );
  }

  settingsOf(deployment: string): SettingsLane | undefined {
    const record = this.settings.get(settingsNameOf(deployment));
    return isStanding(record) ? this.settingsLane(record) : undefined;
  }

  /** `step` gets each lane of the name as it is at that moment, and returns its new record, or `undefined` to leave it. */
  change(name: string, step: (lane: Lane) => StandingRecord | undefined, note?: AuditNote): Promise<void> {
    const decide = (before: DeploymentRecord | undefined): StandingRecord | undefined => {
      if (!isStanding(before)) return undefined;
      const after = this.of(before).reduce((record, lane) => withLane(record, lane, step(lane)), before);
      return after === before ? undefined : after;
    };
    return this.recordsOf(name).change(name, decide, note);
  }

  /**
   * Says whether a host has anything of which this server has a record. What has none stays on its host, since a ledger
   * that was restored or lost must not empty the fleet.
   */
  knowsAnyOf({ holdings }: HostReport): boolean {
    return holdings.some(({ name }) => this.recordsOf(name).get(name));
  }

  /** Orders for all that a host must give up. */
  dropsFor(host: string, report: KnownReport): Order[] {
    const unwanted = report.holdings.filter((holding) => {
      const record = this.recordsOf(holding.name).get(holding.name);
      if (!record || record.name === NODE_SETTINGS) return false;
      if (kindOfName(record.name) !== "settings") return mustDrop(record, host, this.fleet, report);
      const deployment = this.deployments.get(deploymentOf(record.name));
      const isNeeded = isStanding(deployment) && isMember(deployment, host, this.fleet, report);
      return isInUse(holding) && !isNeeded && !isInUse(holdingOf(report, deploymentOf(record.name)));
    });
    return unwanted.map(({ name }) => ({ name, action: "drop" }));
  }

  private recordsOf(name: string): DeploymentRecords {
    return kindOfName(name) === "settings" ? this.settings : this.deployments;
  }

  private settingsLane(record: StandingRecord): SettingsLane {
    const deployment = this.deployments.get(deploymentOf(record.name));
    const standing = isStanding(deployment) ? deployment : undefined;
    return new SettingsLane(record, standing, this.fleet, ({ content }) => this.sheets.get(content));
  }
}
