import { mapInSlices, pause } from "../../base/slices.ts";
import { isoTime } from "../../base/time.ts";
import { shortHash } from "../blocks.ts";
import { UPGRADE } from "../statement.ts";
import type { FleetFacts } from "./holdings.ts";
import { holdersOf, holdingOf, progressOf } from "./holdings.ts";
import { membersOf, mustDrop, unmatchedHolders } from "./membership.ts";
import { isLost } from "./places.ts";
import type { StandingRecord } from "./records.ts";
import { dueFor, failuresOf, isStopped, lostHosts, marginOf } from "./rollout.ts";

const REUSED = "It runs another revision with the same sequence, as can happen after a restore. Deploy again.";
const LOST = "It went away while it tried the revision, and has not come back.";

export interface HostStatus {
  readonly client: string;
  readonly state: "current" | "waiting" | "absent" | "failed";
  /** The revision that the host runs, or last said that it ran. */
  readonly revision: string | null;
  readonly cause: string | null;
  /** For an upgrade, the version of restpipe that the host last connected with. */
  readonly version?: string | undefined;
}

/** A row of `/_/deployments`. */
export interface DeploymentStatus {
  readonly name: string;
  readonly to: string;
  readonly state: "running" | "stopped" | "done";
  readonly revision: string;
  readonly sequence: number;
  readonly key: string;
  readonly deployedAt: string | null;
  /** The last good revision before this one. */
  readonly previous: string | null;
  readonly batch: number;
  readonly maxFailures: number;
  readonly settle: number;
  readonly failures: number;
  /** The hosts that have a place in the batch. */
  readonly trying: readonly string[];
  /** Connected hosts that no longer match, and have yet to drop the deployment. */
  readonly leaving: readonly string[];
  /** Hosts that run the deployment and do not match. They keep it, since this server may be behind them. */
  readonly unmatched: readonly string[];
  readonly hosts: readonly HostStatus[];
  /** How the rollout of its settings stands, if it has any. */
  readonly settings?: DeploymentStatus["state"] | undefined;
}

type HostOutcome = readonly [state: HostStatus["state"], cause?: string | undefined];

/** `holdUp` is why a host that has not begun must wait, if it must. */
function outcomeOf(
  record: StandingRecord,
  host: string,
  fleet: FleetFacts,
  connected: boolean,
  holdUp?: string,
): HostOutcome {
  const { name, newest } = record;
  const report = fleet.reportOf(host);
  const holding = holdingOf(report, name);
  const progress = progressOf(report, name, newest.sequence);
  const declined = holding?.declined.find(({ sequence }) => sequence === newest.sequence);
  const setback = progress === "taken" ? holding?.crash : declined?.cause;
  const failure = report?.unable ?? (progress === "busy" ? undefined : setback);
  if (!connected) return ["absent", failure];
  if (fleet.awaitsReport(host)) return ["waiting"];
  if (failure !== undefined) return ["failed", failure];
  if (report?.awaits) return ["waiting", report.awaits];
  if (progress === "taken" && holding?.revision !== newest.content) return ["failed", REUSED];
  if (progress === "taken") return holding?.starting ? ["waiting", holding.starting] : ["current", holding?.note];
  return ["waiting", progress === "busy" ? undefined : holdUp];
}

/** `fault` is why the server cannot serve the newest revision. */
export async function statusOfDeployment(
  record: StandingRecord,
  fleet: FleetFacts,
  connected: ReadonlySet<string>,
  fault?: string,
): Promise<DeploymentStatus> {
  const { name, to, newest, earlier, batch, maxFailures, settle } = record;
  const stopped = isStopped(record);
  const holdUp = stopped ? "The rollout has stopped." : fault;
  const lost = new Set(lostHosts(record).filter((host) => !connected.has(host)));
  // A lane works out its view of a host when it is first asked, which for a large fleet must be done in slices.
  await mapInSlices(fleet.reporters(), (host) => fleet.reportOf(host));
  const members = membersOf(record, fleet);
  // A lost host is listed even if it has been forgotten, since it may be the reason for a stop.
  const listed = lost.size ? [...lost.union(new Set(members))].sort() : members;
  const hosts = await mapInSlices(listed, (client): HostStatus => {
    const [state, cause = null] = lost.has(client)
      ? (["failed", LOST] as const)
      : outcomeOf(record, client, fleet, connected.has(client), holdUp);
    const revision = holdingOf(fleet.reportOf(client), name)?.revision;
    const version = name === UPGRADE ? fleet.versionOf(client) : undefined;
    return { client, state, revision: revision ? shortHash(revision) : null, cause, version };
  });
  const trying = record.trying.filter((place) => !isLost(place) || connected.has(place[0])).map(([host]) => host);
  const leaving = holdersOf(name, fleet).filter((host) => connected.has(host) && mustDrop(record, host, fleet));
  const isDue = (host: string): boolean =>
    connected.has(host) && (fleet.awaitsReport(host) || !!dueFor(record, fleet.reportOf(host)));
  const underWay = trying.length > 0 || leaving.length > 0 || members.some(isDue);
  const previous = earlier.find(({ content }) => content !== newest.content);
  return {
    name,
    to,
    state: stopped ? "stopped" : underWay ? "running" : "done",
    revision: shortHash(newest.content),
    sequence: newest.sequence,
    key: newest.signed.key,
    deployedAt: isoTime(record.deployedAt),
    previous: previous ? shortHash(previous.content) : null,
    batch,
    maxFailures,
    settle,
    failures: failuresOf(record, fleet),
    trying,
    leaving,
    unmatched: unmatchedHolders(record, fleet),
    hosts,
  };
}

/** A host that runs the newest revision is not `current` while it lacks its newest settings. */
export function withSettings(status: DeploymentStatus, settings: DeploymentStatus): DeploymentStatus {
  const lagging = new Map(settings.hosts.flatMap((host) => (host.state === "current" ? [] : [[host.client, host]])));
  const hosts = status.hosts.map((host) => {
    const { state, cause } = (host.state === "current" && lagging.get(host.client)) || {};
    return state ? { ...host, state, cause: `It does not have its newest settings. ${cause ?? ""}`.trim() } : host;
  });
  return { ...status, hosts, settings: settings.state };
}

/** Whether a rollout has shown its revision to be good: it has come to its end, and more hosts run it than have failed. */
export async function isComplete(
  record: StandingRecord,
  fleet: FleetFacts,
  connected: ReadonlySet<string>,
): Promise<boolean> {
  const { state, hosts } = await statusOfDeployment(record, fleet, connected);
  await pause();
  return state === "done" && hosts.some((host) => host.state === "current") && marginOf(record, fleet) > 0;
}
