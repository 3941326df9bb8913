import type { AuditNote } from "../../telemetry/audit-entry.ts";
import type { HostReport, Order } from "../messages.ts";
import { isInUse } from "../messages.ts";
import { deploymentOf, kindOfName, NODE_SETTINGS, settingsNameOf, UPGRADE } from "../statement.ts";
import { CodeLane } from "./code-lane.ts";
import type { FleetFacts, KnownReport } from "./holdings.ts";
import { holdingOf } from "./holdings.ts";
import type { Lane } from "./lane.ts";
import { isMember, mustDrop } from "./membership.ts";
import type { DeploymentRecords, StandingRecord } from "./records.ts";
import { isStanding } from "./records.ts";
import type { RevisionStore } from "./revision-store.ts";
import { SettingsLane } from "./settings-lane.ts";
import type { SheetStore } from "./sheet-store.ts";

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
    return [...this.settings.standing(), ...this.deployments.standing()].map((record) => this.of(record));
  }

  named(name: string): Lane | undefined {
    const record = this.recordsOf(name).get(name);
    return isStanding(record) ? this.of(record) : undefined;
  }

  of(record: StandingRecord): Lane {
    if (kindOfName(record.name) === "settings") return this.settingsLane(record);
    // An upgrade does not wait for the node's settings, since it may be what a host needs in order to take them.
    const settings = record.name === UPGRADE ? undefined : this.settingsOf(record.name);
    return new CodeLane(record, settings, this.fleet, (content) => this.revisions.whole.has(content));
  }

  settingsOf(deployment: string): SettingsLane | undefined {
    const record = this.settings.get(settingsNameOf(deployment));
    return isStanding(record) ? this.settingsLane(record) : undefined;
  }

  /** `step` gets the lane as it is at that moment, and returns its new record, or `undefined` to leave it. */
  change(name: string, step: (lane: Lane) => StandingRecord | undefined, note?: AuditNote): Promise<void> {
    return this.recordsOf(name).change(name, (now) => (isStanding(now) ? step(this.of(now)) : undefined), note);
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
