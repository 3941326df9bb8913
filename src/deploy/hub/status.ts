import { countHosts } from "../../base/progress-words.ts";
import { mapInSlices, pause } from "../../base/slices.ts";
import { isoTime } from "../../base/time.ts";
import type { DeploymentFigures } from "../../event/deployed-code.ts";
import { shortHash } from "../blocks.ts";
import { UPGRADE } from "../statement.ts";
import type { TrackKind } from "../tracks.ts";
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
  /** When the server heard of the failure in `cause`. */
  readonly failedAt?: string | null | undefined;
  /** For an upgrade, the version of restpipe that the host last connected with. */
  readonly version?: string | undefined;
  /** Settings have no tracks. */
  readonly track?: TrackKind | undefined;
  /** For a pinned host, the selector of its pin. */
  readonly pin?: string | undefined;
}

/** One track of a deployment. */
export interface TrackStatus
  extends Pick<DeploymentStatus, "to" | "state" | "revision" | "deployedAt" | "failures" | "trying"> {
  readonly track: TrackKind;
  /** How many of its hosts are in each state. */
  readonly counts: Readonly<Record<string, number>>;
  /** The sums of what `counted` of its connected hosts have answered, while there is a canary. */
  readonly figures?: (DeploymentFigures & { readonly counted: number }) | undefined;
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
  /** The stable one comes first. The fields above are its own, but for `state`, `trying` and the lists of hosts. */
  readonly tracks?: readonly TrackStatus[] | undefined;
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
  if (progress === "busy") return ["waiting"];
  return [
    "waiting",
    holdUp && holding?.crash ? `${holdUp} What it runs meanwhile is failing: ${holding.crash}` : holdUp,
  ];
}

function leavingHosts(record: StandingRecord, fleet: FleetFacts, connected: ReadonlySet<string>): string[] {
  return holdersOf(record.name, fleet).filter((host) => connected.has(host) && mustDrop(record, host, fleet));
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
    const heardAt = cause && state !== "current" ? fleet.reportOf(client)?.failedAt?.[name] : undefined;
    const failedAt = heardAt ? isoTime(heardAt) : undefined;
    return { client, state, revision: revision ? shortHash(revision) : null, cause, failedAt, version };
  });
  const trying = record.trying.filter((place) => !isLost(place) || connected.has(place[0])).map(([host]) => host);
  const leaving = leavingHosts(record, fleet, connected);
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

/** Makes one status of those of a deployment's tracks, which are in the order of the record's, after the stable one. */
export function withTracks(
  record: StandingRecord,
  statuses: readonly DeploymentStatus[],
  fleet: FleetFacts,
  connected: ReadonlySet<string>,
): DeploymentStatus {
  const own = statuses.map((status, at) => {
    const { kind: track = "stable" as const, to = record.to } = record.tracks?.[at - 1] ?? {};
    const { state, revision, deployedAt, failures, trying } = status;
    const hosts = status.hosts.map((host) => ({ ...host, track, pin: track === "pinned" ? to : undefined }));
    return { hosts, summary: { track, to, state, revision, deployedAt, failures, trying, counts: countHosts(hosts) } };
  });
  const stable = { ...(statuses[0] as DeploymentStatus), tracks: own.map(({ summary }) => summary) };
  const hosts = own.flatMap((each) => each.hosts);
  if (statuses.length === 1) return { ...stable, hosts };
  const leaving = leavingHosts(record, fleet, connected);
  const isUnderWay = leaving.length > 0 || statuses.some(({ state }) => state === "running");
  return {
    ...stable,
    to: record.to,
    state: stable.state === "done" && isUnderWay ? "running" : stable.state,
    trying: statuses.flatMap(({ trying }) => trying),
    leaving,
    unmatched: unmatchedHolders(record, fleet),
    hosts: hosts.sort((a, b) => (a.client < b.client ? -1 : 1)),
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
