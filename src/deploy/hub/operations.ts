import { LIMITS } from "../../base/limits.ts";
import { pause } from "../../base/slices.ts";
import { until } from "../../base/wait.ts";
import { suggest } from "../../config/suggest.ts";
import { Refused } from "../../event/failure.ts";
import { log } from "../../telemetry/log.ts";
import { shortHash } from "../blocks.ts";
import type { Holding } from "../messages.ts";
import { NO_ENTRIES } from "../settings/entries.ts";
import { deploymentOf, kindOfName, settingsNameOf, UPGRADE } from "../statement.ts";
import type { TrackAction } from "../tracks.ts";
import { ownFigures, type TrackFigures, withFigures } from "./figures.ts";
import { type HistoryRow, historyAfter, historyRows, withEndings } from "./history.ts";
import { holdersOf, holdingOf } from "./holdings.ts";
import type { DeployHub } from "./hub.ts";
import type { Lane } from "./lane.ts";
import { isBehind } from "./membership.ts";
import { goodRevisionsBefore, isOvertakenBy } from "./new-rollout.ts";
import type { DeployPlan, PlannedFleet } from "./plan.ts";
import { fleetInPlan, lastSequenceOf, nextScope, planOf } from "./plan.ts";
import { type DeploymentRecord, type DeploymentRecords, isStanding, type StandingRecord } from "./records.ts";
import { standingTargetIn } from "./requests.ts";
import { resumed } from "./rollout.ts";
import { offerScript, type ScriptOffer } from "./scripts.ts";
import type { DeploymentStatus } from "./status.ts";
import { statusOfDeployment, withSettings, withTracks } from "./status.ts";
import { type DeployRequest, TrackChange } from "./track-change.ts";

/** How long a removal waits for the connected hosts to drop the deployment. */
const DROP_MS = 10_000;

const IN_THE_TRAIL: Partial<Record<TrackAction, string>> = {
  rollback: ", a rollback,",
  promote: ", a promotion,",
  canary: ", a canary,",
  abort: ", an abort of the canary,",
  pin: ", a pin,",
  unpin: ", the end of a pin,",
};

export interface DeploymentList {
  readonly deployments: DeploymentStatus[];
  /** The rollouts of settings. */
  readonly settings: DeploymentStatus[];
  readonly unknown: string[];
  readonly unanswered: readonly string[];
}

export interface Removal {
  readonly dropped: readonly string[];
  /** Hosts that last said that they run the deployment. They drop it when they can be told. */
  readonly pending: readonly string[];
  /** Hosts on which the deployment takes no more calls, but its process has yet to end. */
  readonly finishing: readonly string[];
}

function removalStateOf(holding: Holding | undefined): keyof Removal {
  if (holding?.revision) return "pending";
  return holding?.finishing ? "finishing" : "dropped";
}

/** What operators ask of a server's deployments. Each may throw `Refused`. */
export class DeployOperations {
  constructor(private readonly hub: DeployHub) {}

  async list(): Promise<DeploymentList> {
    const { names, unanswered } = await this.hub.fleet.connected();
    const statusesOf = async (records: DeploymentRecords): Promise<DeploymentStatus[]> => {
      const sorted = records.standing().sort((a, b) => (a.name < b.name ? -1 : 1));
      const statuses = [];
      for (const record of sorted) statuses.push(await this.statusOf(record, names));
      return statuses;
    };
    const deployments = await statusesOf(this.hub.records);
    const settings = await statusesOf(this.hub.settings);
    return { deployments, settings, unknown: this.unknownNames().slice(0, 100), unanswered };
  }

  /** `name` may be that of a deployment's settings. */
  async status(name: string, figures = false): Promise<DeploymentStatus & { unanswered: readonly string[] }> {
    const { names, unanswered } = await this.hub.fleet.connected();
    const status = await this.statusOf(this.recordNamed(name), names);
    return { ...(figures ? await withFigures(this.hub, status) : status), unanswered };
  }

  fleet(): PlannedFleet {
    return fleetInPlan(this.hub.parts);
  }

  plan(name: string, asked: string | undefined, track?: string): Promise<DeployPlan> {
    return planOf(this.hub, name, asked, track);
  }

  async history(name: string): Promise<{ name: string; history: HistoryRow[] }> {
    const record = this.hub.records.get(name) ?? this.recordNamed(name);
    return { name, history: historyRows(record, isStanding(record) ? await this.status(name) : undefined) };
  }

  ownFigures(name: string): Promise<TrackFigures[]> {
    return ownFigures(this.hub, name);
  }

  async deploy(name: string, request: DeployRequest, sender: string): Promise<void> {
    const { records, lanes, fleet, revisions } = this.hub;
    const change = new TrackChange(name, request);
    const { action, stable, subject } = change;
    const { sequence, content: stableContent } = change.statement;
    const { key, signature } = request.signed;
    const to = standingTargetIn(request.to);
    const { names } = await fleet.connected();
    const target = action === "rollback" ? stableContent : undefined;
    const goodBefore = await goodRevisionsBefore(lanes.named(name)[0], names, target);
    const decide = (old: DeploymentRecord | undefined): StandingRecord | undefined => {
      if (old?.newest?.signed.signature === signature) return undefined;
      if (isOvertakenBy(old, stable.newest))
        throw new Refused(
          "Conflict",
          `A newer statement for ${name} has come meanwhile. Look at \`restpipe deployments ${name}\`, and deploy again.`,
        );
      if (!old?.newest && records.standing().length >= LIMITS.deployments)
        throw new Refused(
          "Conflict",
          `There are ${LIMITS.deployments} deployments, which is the most. Remove one with \`restpipe undeploy\`.`,
        );
      const rollouts = change.appliedTo(old);
      const earlier = rollouts.since ? (old?.earlier ?? []) : goodBefore(old).slice(0, LIMITS.earlierRevisions);
      const next = { ...nextScope(name, old, to, sequence), ...rollouts, sequence, earlier };
      return { ...next, history: historyAfter(old, next, { ...request, action, sender }, subject) };
    };
    const { content } = (subject ?? stable).newest;
    const reason = typeof request.message === "string" ? `: ${request.message.slice(0, LIMITS.messageCharacters)}` : "";
    const note = {
      action: name === UPGRADE ? "upgrade" : "deploy",
      by: `key:${key}`,
      via: sender,
      detail: `${name} ${shortHash(content)}${IN_THE_TRAIL[action] ?? ""} to ${subject?.to ?? to}, sent by ${sender}${reason}`,
    };
    await revisions.accept(content, () => records.change(name, decide, note));
    log.info(`Deploying revision ${shortHash(content)} of ${name}`, { to: subject?.to ?? to, key });
  }

  async resume(name: string, by: string): Promise<void> {
    const note = { action: "deploy-resume", by, detail: name } as const;
    await this.hub.lanes.change(name, ({ record, fleet }) => resumed(record, fleet), note);
    // Another server may have recorded it only a moment ago, so it is looked for after the change.
    this.recordNamed(name);
  }

  async remove(name: string, by: string): Promise<Removal> {
    const { records, fleet } = this.hub;
    const holders = holdersOf(name, fleet);
    // Hosts may hold a deployment that a restored ledger has never heard of, so the removal may have to start from a
    // blank record.
    const blank = { name, sequence: 0, to: "", batch: 1, maxFailures: 0, settle: 0, deployedAt: 0, completed: false };
    const cleared = { newest: null, earlier: [], trying: [], failures: 0, excused: [], tracks: undefined };
    let found = await this.removeEmptySettings(name);
    await records.change(
      name,
      (old) => {
        if (!found && !holders.length) this.recordNamed(name);
        found = true;
        const history = withEndings(old, undefined, "undeploy");
        const removedAt = Math.max(Date.now(), lastSequenceOf(name, old, fleet));
        return { ...blank, ...old, ...cleared, history, removedAt, removed: old?.newest?.signed ?? old?.removed };
      },
      { action: "undeploy", by, detail: name },
    );
    log.info(`Removed the deployment ${name}`);
    const { names } = await fleet.connected();
    const stateOf = (host: string): keyof Removal => removalStateOf(holdingOf(fleet.reportOf(host), name));
    const connected = holders.filter((host) => names.has(host));
    await until(() => connected.every((host) => stateOf(host) === "dropped"), performance.now() + DROP_MS);
    return { dropped: [], pending: [], finishing: [], ...Object.groupBy(holders, stateOf) };
  }

  offerScript(offer: ScriptOffer, asker: string): Promise<void> {
    return offerScript(this.hub, offer, asker);
  }

  /** Settings outlive their deployment, unless they have no entry left. Returns whether such were removed. */
  private async removeEmptySettings(deployment: string): Promise<boolean> {
    const { settings, sheets, fleet } = this.hub;
    const name = settingsNameOf(deployment);
    const isEmpty = (record: DeploymentRecord | undefined): record is StandingRecord =>
      isStanding(record) && sheets.get(record.newest.content)?.entries.length === 0;
    // A host that is away with earlier values must still be told that they are gone.
    const hasValues = (host: string): boolean =>
      fleet.isKnown(host) && holdingOf(fleet.reportOf(host), name)?.revision !== NO_ENTRIES;
    if (deployment === UPGRADE || !isEmpty(settings.get(name)) || holdersOf(name, fleet).some(hasValues)) return false;
    await settings.change(name, (old) =>
      isEmpty(old) ? { ...old, newest: null, earlier: [], trying: [], removed: old.newest.signed } : undefined,
    );
    return true;
  }

  /** The deployments and settings that hosts have, and that this server has no record of, or only that of an earlier removal. */
  private unknownNames(): string[] {
    const { fleet, records, settings } = this.hub;
    const names = new Set<string>();
    for (const host of fleet.reporters()) {
      const report = fleet.reportOf(host);
      for (const { name, revision } of report?.holdings ?? []) {
        if (kindOfName(name) === "settings") {
          if (revision && revision !== NO_ENTRIES && !isStanding(settings.get(name))) names.add(name);
          continue;
        }
        const record = records.get(name);
        if (revision && (!record || (!record.newest && isBehind(record, report)))) names.add(name);
      }
    }
    return [...names];
  }

  private recordNamed(name: string): StandingRecord {
    const record = this.hub.records.get(name) ?? this.hub.settings.get(name);
    if (isStanding(record)) return record;
    if (kindOfName(name) === "settings")
      throw new Refused("NotFound", `Nothing has been set for ${deploymentOf(name)}.`);
    const near = suggest(
      name,
      this.hub.records.standing().map((each) => each.name),
    );
    throw new Refused(
      "NotFound",
      `There is no deployment named ${name}.${near || " `restpipe deployments` lists them."}`,
    );
  }

  private async statusOf(record: StandingRecord, connected: ReadonlySet<string>): Promise<DeploymentStatus> {
    const { lanes, faults, fleet } = this.hub;
    const ofLane = async (lane: Lane): Promise<DeploymentStatus> => {
      const fault = faults.get(lane.record.newest.content);
      await pause();
      return statusOfDeployment(
        lane.record,
        lane.fleet,
        connected,
        fault && `The server cannot serve the revision: ${fault}`,
      );
    };
    const statuses = await Array.fromAsync(lanes.of(record), ofLane);
    if (kindOfName(record.name) === "settings") return statuses[0] as DeploymentStatus;
    const lane = record.name === UPGRADE ? undefined : lanes.settingsOf(record.name);
    const settings = lane && (await ofLane(lane));
    const whole = settings ? statuses.map((status) => withSettings(status, settings)) : statuses;
    return withTracks(record, whole, fleet, connected);
  }
}
