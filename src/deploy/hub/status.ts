import { isoTime } from "../../base/time.ts";
import { shortHash } from "../blocks.ts";
import { UPGRADE } from "../statement.ts";
import type { Fleet } from "./fleet.ts";
import type { StandingRecord } from "./records.ts";
import { attainmentOf, dueFor, failuresOf, holdingOf, isStopped, lostHosts } from "./rollout.ts";

export interface HostStatus {
  readonly client: string;
  readonly state: "current" | "waiting" | "absent" | "failed";
  /** What it runs, or last said that it ran. */
  readonly revision: string | null;
  readonly cause: string | null;
  /** In an upgrade: the restpipe that it last connected with. */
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
  /** The last good revision before it. */
  readonly previous: string | null;
  readonly batch: number;
  readonly maxFailures: number;
  readonly settle: number;
  readonly failures: number;
  /** The hosts that have a place in the batch. */
  readonly trying: readonly string[];
  /** Connected hosts that no longer match, and have yet to drop it. */
  readonly leaving: readonly string[];
  readonly hosts: readonly HostStatus[];
}

/** Connected or not, the hosts that last said that they run it. */
export function holdersOf(name: string, fleet: Fleet): string[] {
  return [...fleet.reports.entries()]
    .flatMap(([host, report]) => (holdingOf(report, name)?.revision ? host : []))
    .sort();
}

/** `fault` is why the server cannot serve the newest revision. */
export function statusOfDeployment(
  record: StandingRecord,
  fleet: Fleet,
  connected: ReadonlySet<string>,
  fault?: string,
): DeploymentStatus {
  const { name, to, newest, earlier, batch, maxFailures, settle } = record;
  const [lost, stopped] = [new Set(lostHosts(record, fleet)), isStopped(record, fleet)];
  const trying = new Set(record.trying.flatMap(([host]) => (lost.has(host) ? [] : host)));
  let due = false;
  const hosts = fleet.matching(to).map((client): HostStatus => {
    const report = fleet.reportOf(client);
    const holding = holdingOf(report, name);
    const attainment = attainmentOf(report, name, newest.sequence);
    const declined = holding?.declined.find(({ sequence }) => sequence === newest.sequence)?.cause;
    const failure =
      report?.unable ?? (attainment === "taken" ? holding?.crash : attainment === "busy" ? undefined : declined);
    const row = (state: HostStatus["state"], cause?: string): HostStatus => ({
      client,
      state,
      revision: holding?.revision ? shortHash(holding.revision) : null,
      cause: cause ?? null,
      version: name === UPGRADE ? fleet.versionOf(client) : undefined,
    });
    if (lost.has(client) && !connected.has(client))
      return row("failed", "It went away while it tried the revision, and has not come back.");
    if (!connected.has(client)) return row("absent", failure);
    due ||= !report || !!dueFor(record, report, stopped);
    if (failure !== undefined) return row("failed", failure);
    if (attainment === "taken") return row("current", holding?.note);
    return row(
      "waiting",
      trying.has(client) && attainment === "busy" ? undefined : stopped ? "The rollout has stopped." : fault,
    );
  });
  const leaving = holdersOf(name, fleet).filter((host) => connected.has(host) && !fleet.matches(host, to));
  const previous = earlier.find(({ content }) => content !== newest.content);
  return {
    name,
    to,
    state: stopped ? "stopped" : due || trying.size || leaving.length ? "running" : "done",
    revision: shortHash(newest.content),
    sequence: newest.sequence,
    key: newest.signed.key,
    deployedAt: isoTime(record.deployedAt),
    previous: previous ? shortHash(previous.content) : null,
    batch,
    maxFailures,
    settle,
    failures: failuresOf(record, fleet),
    trying: [...trying],
    leaving,
    hosts,
  };
}

/** Whether a rollout has shown its revision to be good. */
export function isComplete({ state, hosts }: DeploymentStatus): boolean {
  return state === "done" && hosts.some((host) => host.state === "current");
}
