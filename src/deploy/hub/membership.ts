import type { FactFilter } from "../../access/selection.ts";
import type { Holding, HostReport } from "../messages.ts";
import { isInUse } from "../messages.ts";
import { UPGRADE } from "../statement.ts";
import type { FleetFacts, KnownReport } from "./holdings.ts";
import { holdersOf, holdingOf } from "./holdings.ts";
import type { DeploymentRecord, StandingRecord } from "./records.ts";

// Which hosts are to have a deployment, and from which it may be taken away. There is no I/O here.

/** The fields of a deployment that choose its hosts. */
export type DeploymentScope = Pick<
  DeploymentRecord,
  "name" | "to" | "sequence" | "selectedSince" | "trying" | "tracks"
>;

export const EVERY_FACT: FactFilter = () => true;

export function selectedSince({ selectedSince, sequence }: DeploymentScope): number {
  return selectedSince ?? sequence;
}

export function hasPlace({ trying, tracks }: Pick<DeploymentScope, "trying" | "tracks">, host: string): boolean {
  return trying.some(([each]) => each === host) || !!tracks?.some((track) => hasPlace(track, host));
}

/** Says whether the host was given the deployment under the deployment's present selector. */
function wasSelected(scope: DeploymentScope, { sequence, revision, busy, declined, assignment }: Holding): boolean {
  const held = revision ? [sequence, assignment?.selectedSince ?? 0] : [];
  const tried = [busy?.sequence ?? 0, ...declined.map((each) => each.sequence)];
  return Math.max(...held, ...tried) >= selectedSince(scope);
}

/**
 * Returns the facts to ignore in matching a host. A fact that the rollout itself has changed must not take the host out
 * of the rollout, or the host would go back, match again, and never come to rest.
 */
function factsToSetAside(
  scope: DeploymentScope,
  host: string,
  report: KnownReport | undefined,
): FactFilter | undefined {
  if (hasPlace(scope, host)) return EVERY_FACT;
  const holding = holdingOf(report, scope.name);
  if (!holding || !wasSelected(scope, holding)) return undefined;
  if (scope.name === UPGRADE || holding.busy) return EVERY_FACT;
  // A binary on trial may yet be given up, and its version and facts with it.
  if (holdingOf(report, UPGRADE)?.busy) return EVERY_FACT;
  if (report?.changedFacts?.includes(scope.name)) return EVERY_FACT;
  return (key) => holding.assignment?.facts.includes(key) ?? false;
}

export function isMember(
  scope: DeploymentScope,
  host: string,
  fleet: FleetFacts,
  report = fleet.reportOf(host),
): boolean {
  if (fleet.matches(host, scope.to)) return true;
  const setAside = scope.to.includes("@") ? factsToSetAside(scope, host, report) : undefined;
  return !!setAside && fleet.matches(host, scope.to, setAside);
}

/** Returns the hosts that are to have a deployment, in order of name and including absent ones. */
export function membersOf(scope: DeploymentScope, fleet: FleetFacts): string[] {
  const matching = fleet.matching(scope.to);
  if (!scope.to.includes("@")) return matching;
  const others = new Set(fleet.reporters()).difference(new Set(matching));
  return [...matching, ...others.values().filter((host) => isMember(scope, host, fleet))].sort();
}

/** Whether what this server has recorded accounts for a holding. */
function isExplained(record: StandingRecord, host: string, holding: Holding, before: Holding | undefined): boolean {
  const { assignment } = holding;
  // The holding came with a copy of another host's disk.
  if (assignment && assignment.host !== host) return true;
  if (holding.sequence > record.sequence) return false;
  if (before?.busy || hasPlace(record, host)) return true;
  if (assignment && before?.assignment) return before.assignment.at >= assignment.at;
  return !!before?.revision;
}

function changesFacts(record: StandingRecord, host: string, report: HostReport, fleet: FleetFacts): boolean {
  const holding = holdingOf(report, record.name);
  if (!holding?.revision || holding.assignment || record.name === UPGRADE) return false;
  if (fleet.reportOf(host)?.changedFacts?.includes(record.name)) return true;
  return hasPlace(record, host) && !fleet.matches(host, record.to) && fleet.matches(host, record.to, EVERY_FACT);
}

/** Adds the server's notes to a report that has just come. `fleet` must still hold the host's previous report. */
export function annotated(
  given: HostReport,
  host: string,
  records: readonly StandingRecord[],
  fleet: FleetFacts,
): KnownReport {
  const before = fleet.reportOf(host);
  const changing = records.filter((record) => changesFacts(record, host, given, fleet)).map(({ name }) => name);
  const report = { ...given, changedFacts: changing.length ? changing : undefined };
  const marks = records.flatMap((record) => {
    const holding = holdingOf(report, record.name);
    // A host that drops an upgrade keeps its version, so it has nothing to lose.
    if (!holding?.revision || record.name === UPGRADE || isMember(record, host, fleet, report)) return [];
    const noted = before?.unexplained?.[record.name];
    if (noted !== undefined) return [[record.name, noted] as const];
    const explained = isExplained(record, host, holding, holdingOf(before, record.name));
    return explained ? [] : [[record.name, record.sequence] as const];
  });
  return { ...report, unexplained: marks.length ? Object.fromEntries(marks) : undefined };
}

/**
 * Says whether this server may know less than the host does. If so, it takes nothing away from the host until a person
 * has deployed or undeployed.
 */
export function isBehind(record: DeploymentRecord, report: KnownReport | undefined): boolean {
  const holding = holdingOf(report, record.name);
  if (!holding) return false;
  const latest = Math.max(holding.revision ? holding.sequence : 0, holding.busy?.sequence ?? 0);
  if (!record.newest) return latest > Math.max(record.sequence, record.removedAt ?? 0);
  const noted = report?.unexplained?.[record.name];
  return noted === undefined ? (holding.busy?.sequence ?? 0) > record.sequence : noted >= record.sequence;
}

export function mustDrop(
  record: DeploymentRecord,
  host: string,
  fleet: FleetFacts,
  report = fleet.reportOf(host),
): boolean {
  if (!isInUse(holdingOf(report, record.name)) || isBehind(record, report)) return false;
  return !record.newest || !isMember(record, host, fleet, report);
}

/** Returns the hosts that run the deployment and do not match, but keep it because this server may be behind them. */
export function unmatchedHolders(record: StandingRecord, fleet: FleetFacts): string[] {
  return holdersOf(record.name, fleet).filter(
    (host) => isBehind(record, fleet.reportOf(host)) && fleet.isKnown(host) && !isMember(record, host, fleet),
  );
}
