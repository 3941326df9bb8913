import { dirname, relative } from "node:path";
import { ignore } from "../../base/errors.ts";
import { mapInSlices } from "../../base/slices.ts";
import type { Described, Offer } from "../../offers/offers.ts";
import type { Revision } from "../revision.ts";
import type { Signed } from "../statement.ts";
import { fleetOf, SEQUENCE_CEILING } from "../statement.ts";
import type { FleetFacts } from "./holdings.ts";
import { holdersOf, holdingOf, progressOf } from "./holdings.ts";
import type { DeployHub } from "./hub.ts";
import type { Lane } from "./lane.ts";
import type { DeploymentScope } from "./membership.ts";
import { isMember, membersOf, mustDrop, selectedSince } from "./membership.ts";
import type { DeploymentRecord, Issued } from "./records.ts";
import { standingTargetIn } from "./requests.ts";
import { failuresOf, isStopped } from "./rollout.ts";

export interface KeptStatement {
  readonly signed: Signed;
  readonly offers?: readonly Offer[] | undefined;
  readonly release?: string | undefined;
  /** The text of the revision's root block, whose hash is in the statement. A 1.1.0 server gives none. */
  readonly root?: string | undefined;
}

/** A canary or a pin that stands. */
export interface PlannedTrack extends KeptStatement {
  /** The hosts that are on it, those of them that run its revision, and whether it has stopped or failed on any. */
  readonly hosts: readonly string[];
  readonly running: number;
  readonly isFailing: boolean;
  /** The hosts that match it, and are on a track that beats it. */
  readonly beneath: readonly string[];
}

/** What a signer must know before it signs a statement that has a sequence. */
export interface SignerPlan {
  readonly fleet: readonly string[];
  /** The changes of CA that have led to it, and the CAs that the signer has found them to replace. */
  readonly lineage?: readonly object[] | undefined;
  readonly formerFleet?: readonly string[];
  /** The fleet ends with its server, as that of `restpipe dev` does, so there is nothing to remember. */
  readonly transient?: boolean | undefined;
  /** The highest sequence that the server or any host has seen. */
  readonly sequence: number;
  /** The last statement of a deployment that has been removed, which shows that its sequence has been signed. */
  readonly removed?: Signed | undefined;
  /** The newest revision, and then the good ones before it. */
  readonly kept: readonly KeptStatement[];
}

export interface DeployPlan extends SignerPlan {
  /** The selector that was asked for, or else the one that the deployment already has. */
  readonly to: string | null;
  /** The matching hosts, grouped by the version of restpipe that they last ran. */
  readonly versions: Partial<Record<string, readonly string[]>>;
  /** The newest revision's files that are neither code nor packages, relative to the handler's folder. */
  readonly dataFiles: readonly string[];
  /** Hosts that run something later than this server knows of, as after a restore. */
  readonly ahead: readonly string[];
  readonly connected: readonly string[];
  readonly absent: readonly string[];
  /** Hosts that run the deployment and do not match the selector, and so would lose it. */
  readonly losing: readonly string[];
  readonly offered: readonly Described[];
  /** A 1.1.0 server gives none of the following. */
  readonly tracks?: readonly PlannedTrack[];
  /** The deployment's hosts that match the selector of a new track, if one was asked about. */
  readonly matched?: readonly string[];
  /** Those of them that run a revision, by its content. */
  readonly matchedRun?: Partial<Record<string, readonly string[]>>;
  readonly isStopped?: boolean;
  /** Whether the stable revision was deployed after the canary began. */
  readonly isCanaryOlder?: boolean;
}

export type PlannedFleet = Pick<SignerPlan, "fleet" | "lineage" | "transient">;

export function fleetInPlan(parts: DeployHub["parts"]): PlannedFleet {
  return { fleet: fleetOf(parts.authorities()), lineage: parts.lineage?.(), transient: parts.transient };
}

function dataFilesOf(revision: Revision | undefined): string[] {
  const paths =
    revision?.files.map(({ path }) => path).filter((path) => !/(^|\/)node_modules\/|\.[cm]?[jt]sx?$/.test(path)) ?? [];
  return paths.map((path) => relative(dirname(`/${revision?.root.entry}`), `/${path}`));
}

/** The highest sequence that the server or any host has seen. After a restore the hosts know of later ones. */
export function lastSequenceOf(name: string, record: DeploymentRecord | undefined, fleet: FleetFacts): number {
  let last = Math.max(record?.sequence ?? 0, record?.removedAt ?? 0);
  for (const host of fleet.reporters()) {
    const claimed = holdingOf(fleet.reportOf(host), name)?.sequence ?? 0;
    if (claimed <= SEQUENCE_CEILING) last = Math.max(last, claimed);
  }
  return last;
}

/** How the next statement, with this sequence and this selector, will choose its hosts. */
export function nextScope(
  name: string,
  old: DeploymentRecord | undefined,
  to: string,
  sequence: number,
): DeploymentScope {
  const since = old?.newest && old.to === to ? selectedSince(old) : sequence;
  return { name, to, sequence, selectedSince: since, trying: [] };
}

async function keptStatementOf({ revisions }: DeployHub, { signed, content }: Issued): Promise<KeptStatement> {
  const { offers, revision } = (await revisions.obtain(content).catch(ignore)) ?? {};
  const release = revision?.root.release;
  return { signed, offers, release, root: release && revision.index.get(content) };
}

async function plannedTrackOf(
  hub: DeployHub,
  { record, fleet, track }: Lane,
  members: readonly string[],
): Promise<PlannedTrack> {
  const { name, newest } = record;
  const hosts = membersOf(record, fleet);
  const progress = hosts.map((host) => progressOf(fleet.reportOf(host), name, newest.sequence));
  const isFailing = isStopped(record) || failuresOf(record, fleet) > 0 || progress.includes("failed");
  const running = progress.filter((each) => each === "taken").length;
  const own = new Set(hosts);
  const beneath = members.filter((host) => !own.has(host) && hub.fleet.matches(host, track?.to ?? "*"));
  return { ...(await keptStatementOf(hub, newest)), hosts, running, isFailing, beneath };
}

/** Throws `Refused`. */
export async function planOf(
  hub: DeployHub,
  name: string,
  asked: string | undefined,
  track?: string,
): Promise<DeployPlan> {
  const { records, fleet, revisions, parts } = hub;
  // This empty change reads the latest record, since another server may have taken a statement a moment ago.
  await records.change(name, () => undefined);
  const record = records.get(name);
  const remembered = record?.newest ? record.to : null;
  const to = asked === undefined ? remembered : standingTargetIn(asked);
  const scope = to === null ? undefined : nextScope(name, record, to, Number.MAX_SAFE_INTEGER);
  const { names } = await fleet.connected();
  const members = scope ? membersOf(scope, fleet) : [];
  const versions = new Map(await mapInSlices(members, (host) => [host, fleet.versionOf(host) ?? "unknown"] as const));
  const [stable, ...tracks] = hub.lanes.named(name);
  const canary = tracks.find((lane) => lane.track?.kind === "canary");
  const selector = track && standingTargetIn(track);
  const matched = selector ? members.filter((host) => fleet.matches(host, selector)) : [];
  const revisionOn = (host: string): string => holdingOf(fleet.reportOf(host), name)?.revision ?? "";
  const newest = record?.newest && (await revisions.obtain(record.newest.content).catch(ignore));
  const holders = holdersOf(name, fleet).filter((host) => fleet.isKnown(host));
  const wouldLose = (host: string): boolean =>
    !!scope && !isMember(scope, host, fleet) && !(record && mustDrop(record, host, fleet));
  return {
    ...fleetInPlan(parts),
    sequence: lastSequenceOf(name, record, fleet),
    to,
    removed: record?.removed,
    kept: await Promise.all(
      (record?.newest ? [record.newest, ...record.earlier] : []).map((each) => keptStatementOf(hub, each)),
    ),
    versions: Object.groupBy(members, (host) => String(versions.get(host))),
    dataFiles: dataFilesOf(newest?.revision),
    tracks: await Promise.all(tracks.map((lane) => plannedTrackOf(hub, lane, members))),
    matched,
    matchedRun: Object.groupBy(matched.filter(revisionOn), revisionOn),
    isStopped: !!stable && isStopped(stable.record),
    isCanaryOlder: !!stable && !!canary && canary.record.deployedAt < stable.record.deployedAt,
    ahead: holders.filter((host) => (holdingOf(fleet.reportOf(host), name)?.sequence ?? 0) > (record?.sequence ?? 0)),
    connected: members.filter((host) => names.has(host)),
    absent: members.filter((host) => !names.has(host)),
    losing: holders.filter(wouldLose),
    offered: to === null ? [] : await parts.offersOf(to),
  };
}
