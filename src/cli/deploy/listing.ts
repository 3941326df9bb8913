import { someOf } from "../../base/lists.ts";
import { countHosts, progressOfDeployment } from "../../base/progress-words.ts";
import type { HistoryRow } from "../../deploy/hub/history.ts";
import type { DeploymentList } from "../../deploy/hub/operations.ts";
import type { DeploymentStatus, TrackStatus } from "../../deploy/hub/status.ts";
import { deploymentOf, kindOfName, UPGRADE } from "../../deploy/statement.ts";
import { out, printTable, shortTime } from "../output.ts";

// How `restpipe deployments` shows what a server has said.

export type Listed = DeploymentStatus & { readonly unanswered?: readonly string[] };

export function countsOf({ hosts }: DeploymentStatus): string {
  return progressOfDeployment(countHosts(hosts));
}

function printDeployments(deployments: readonly DeploymentStatus[]): void {
  printTable(
    ["NAME", "STATE", "REVISION", "TO", "DEPLOYED", "HOSTS"],
    deployments.flatMap((each) => {
      const { name, tracks = [] } = each;
      const to = kindOfName(name) === "settings" ? undefined : each.to;
      if (tracks.length < 2) return [[name, each.state, each.revision, to, shortTime(each.deployedAt), countsOf(each)]];
      return tracks.map(({ track, state, revision, to, deployedAt, counts }) => [
        track === "stable" ? name : `  ${track}`,
        state,
        revision,
        to,
        shortTime(deployedAt),
        Object.keys(counts).length ? progressOfDeployment(counts) : "no host is on it",
      ]);
    }),
  );
}

export function warnOfSilent({ unanswered }: Pick<Listed, "unanswered">): void {
  if (unanswered?.length)
    out.info(`These servers did not answer, so their hosts count as absent: ${unanswered.join(", ")}.`);
}

export function warnOfUnmatched({ name, unmatched }: DeploymentStatus): void {
  if (unmatched?.length)
    out.info(
      `These hosts run ${name} and do not match: ${someOf(unmatched)}. The server has no record of giving it to them, as after a restore, so they keep it.\nLabel them so that they match. Or deploy ${name} again with --yes, and they drop it.`,
    );
}

export function printHosts({ name }: DeploymentStatus, hosts: DeploymentStatus["hosts"], title = ""): void {
  out.log(title);
  printTable(
    ["CLIENT", "STATE", name === UPGRADE ? "VERSION" : "REVISION", "CAUSE"],
    hosts.map(({ client, state, revision, cause, version }) => [
      client,
      state,
      version ?? revision,
      cause?.replace(/\s*\n\s*/g, " ") ?? "",
    ]),
  );
}

/** Sets the canary beside the rest. */
function printComparison(tracks: readonly TrackStatus[]): void {
  out.log("\nSince the canary began, as the connected hosts that run each revision have counted:");
  printTable(
    ["TRACK", "HOSTS", "FAILURES", "COUNTED", "RESTARTS", "CALLS", "ERRORS"],
    tracks.map(({ track, to, counts, failures, figures }) => {
      const { counted = 0, restarts = 0, calls = 0, errors = 0 } = figures ?? {};
      const hosts = Object.values(counts).reduce((sum, count) => sum + count, 0);
      const share = calls ? ` (${((100 * errors) / calls).toFixed(1)}%)` : "";
      const counters = counted ? [restarts, calls, `${errors}${share}`] : [undefined, undefined, undefined];
      return [
        track === "pinned" ? `pinned ${to}` : track,
        hosts,
        Math.max(failures, counts.failed ?? 0),
        counted,
        ...counters,
      ];
    }),
  );
}

export function printOne(status: Listed): void {
  printDeployments([status]);
  warnOfSilent(status);
  warnOfUnmatched(status);
  const { tracks = [] } = status;
  if (tracks.some(({ figures }) => figures)) printComparison(tracks);
  if (tracks.length < 2) printHosts(status, status.hosts);
  for (const { track, to, revision } of tracks.length < 2 ? [] : tracks) {
    const hosts = status.hosts.filter((host) => host.track === track && (host.pin ?? to) === to);
    printHosts(status, hosts, `\n${track} ${revision}${track === "stable" ? "" : `, to ${to}`}:`);
  }
}

export function printList(list: DeploymentList): void {
  // A 1.1.0 server has no settings.
  printDeployments([...list.deployments, ...(list.settings ?? [])]);
  warnOfSilent(list);
  for (const each of list.deployments) warnOfUnmatched(each);
  const { settings = [], code = [] } = Object.groupBy(list.unknown ?? [], (name) =>
    kindOfName(name) === "settings" ? "settings" : "code",
  );
  if (settings.length)
    out.info(
      `Hosts have settings of ${someOf(settings.map(deploymentOf))}, of which this server has no record. Set them all again.`,
    );
  if (code.length)
    out.info(
      `Hosts also run ${someOf(code)}, of which this server has no record. Deploy each from its files, or undeploy it.`,
    );
}

export function printHistory(answer: { name: string; history: readonly HistoryRow[] }): void {
  out.result(answer);
  printTable(
    ["TIME", "ACTION", "REVISION", "TO", "OUTCOME", "KEY", "SENDER", "COMMIT", "MESSAGE"],
    answer.history.map((each) => [
      shortTime(each.at),
      each.action,
      each.kept ? each.revision : `(${each.revision})`,
      each.to,
      each.outcome,
      each.key.slice(0, 13),
      each.sender,
      each.commit?.slice(0, 12),
      each.message ?? "",
    ]),
  );
  if (answer.history.some(({ kept }) => !kept)) out.log("\nThe server no longer has a revision that is in brackets.");
}
