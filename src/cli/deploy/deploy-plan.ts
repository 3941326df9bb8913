import { someOf } from "../../base/lists.ts";
import { shortHash } from "../../deploy/blocks.ts";
import { breakingChanges } from "../../deploy/compatibility.ts";
import type { BuiltRevision } from "../../deploy/gather/build.ts";
import type { Gathering } from "../../deploy/gather/gather.ts";
import type { DeployPlan } from "../../deploy/hub/plan.ts";
import type { DeployRequest } from "../../deploy/hub/track-change.ts";
import { fingerprintOfFleet, UPGRADE } from "../../deploy/statement.ts";
import { compareVersions } from "../../deploy/upgrade/platform.ts";
import type { Offer } from "../../offers/offers.ts";
import { out } from "../output.ts";
import { printPacing } from "./sending.ts";

/** A revision that is about to be signed. */
export interface Proposal {
  readonly content: string;
  /** They are not known if the handler does not load on this machine. */
  readonly offers: readonly Offer[] | undefined;
  /** Where it comes from, in words. */
  readonly origin: string;
  /** The version of restpipe, if it is an upgrade. */
  readonly release?: string | undefined;
  /** A revision that is signed anew has the sequence that it had before, and a caution if the server has chosen it. */
  readonly earlierSequence?: number;
  readonly caution?: string | undefined;
  /** Only a revision that the server does not have yet has these. */
  readonly built?: BuiltRevision;
  readonly gathering?: Gathering;
  /** The git commit, if its files are from a clean checkout. */
  readonly commit?: string | undefined;
}

function countedBy(found: Iterable<readonly [what: string, hosts: readonly string[]]>): string[] {
  const groups = Map.groupBy(found, ([what]) => what);
  return Array.from(
    groups,
    ([what, all]) => `${what}, on ${someOf([...new Set(all.flatMap(([, hosts]) => hosts))].sort(), 5)}`,
  );
}

/** What hosts and callers would lose, a sentence each. */
export function lossesOf(
  name: string,
  { losing, offered, ahead, dataFiles }: DeployPlan,
  { offers, gathering }: Proposal,
): string[] {
  const overlooked = dataFiles.filter((path) => gathering?.overlooks(path));
  const others = [
    overlooked.length &&
      `These files were sent last time, and are still here: ${someOf(overlooked, 10)}. --include sends them, and --exclude says that they may go`,
    !gathering &&
      ahead.length &&
      `${ahead.length} host(s) run a later revision than this server knows, and would go back: ${someOf(ahead)}`,
  ].filter((each) => typeof each === "string");
  const changes = offered.flatMap(({ names, offers: had }) => {
    const own = had?.filter(({ deployment }) => deployment === name) ?? [];
    return (offers ? breakingChanges(own, offers) : []).map((change) => [change, names] as const);
  });
  return [
    ...(losing.length ? [`${losing.length} host(s) no longer match, and drop it: ${someOf(losing)}`] : []),
    ...countedBy(changes),
    ...others,
  ];
}

export function downgradesOf({ versions }: DeployPlan, { release = "" }: Proposal): string[] {
  return Object.entries(versions).flatMap(([version, hosts = []]) =>
    (compareVersions(release, version) ?? 0) < 0
      ? `${hosts.length} host(s) would go back from ${version} to the older ${release}: ${someOf(hosts)}`
      : [],
  );
}

/** There is one upgrade, so a mistyped selector would end the one that stands. */
export function unmatched({ connected, absent, kept, to }: DeployPlan): string[] {
  return kept.length && !connected.length && !absent.length
    ? [`No host matches ${to}, and this would take the place of the upgrade that stands`]
    : [];
}

/** The plan as it is for some of its hosts. */
export function narrowedTo(plan: DeployPlan, keeps: (host: string) => boolean): DeployPlan {
  const versions = Object.entries(plan.versions ?? {}).map(
    ([version, hosts = []]) => [version, hosts.filter(keeps)] as const,
  );
  return {
    ...plan,
    connected: plan.connected.filter(keeps),
    absent: plan.absent.filter(keeps),
    versions: Object.fromEntries(versions.filter(([, hosts]) => hosts.length)),
    offered: plan.offered
      .map((each) => ({ ...each, names: each.names.filter(keeps) }))
      .filter(({ names }) => names.length),
  };
}

/** `before` is the revision that its hosts are to have now. */
export function printPlan(
  name: string,
  plan: DeployPlan,
  { content, origin, offers, caution }: Proposal,
  before: string | undefined,
  request: Omit<DeployRequest, "signed">,
  isNewFleet: boolean,
): void {
  const { connected, absent } = plan;
  const { to } = request;
  const relation = !before ? "" : before === content ? ", as it is now" : `, in place of ${shortHash(before)}`;
  out.log(`Revision ${shortHash(content)} of ${name}${relation}: ${origin}`);
  if (caution) out.log(caution);
  if (offers)
    out.log(
      `Nouns: ${someOf(offers.map(({ noun }) => noun)) || "none, since no method is named <verb>_<noun>, such as get_hello"}`,
    );
  out.log(`Fleet: ${fingerprintOfFleet(plan.fleet)}${isNewFleet ? ", which is new to this machine" : ""}`);
  const running = Object.entries(plan.versions ?? {}).map(([version, hosts]) => `${hosts?.length} on ${version}`);
  if (name === UPGRADE && running.length) out.log(`Hosts now: ${running.join(", ")}`);
  out.log(
    `To ${to}: ${connected.length} connected${connected.length ? ` (${someOf(connected, 10)})` : ""}, ${absent.length} absent${absent.length ? ` (${someOf(absent, 10)})` : ""}`,
  );
  printPacing(request);
}
