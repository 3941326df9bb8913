import type { FactFilter } from "../../access/selection.ts";
import type { Holding, HostReport } from "../messages.ts";
import type { HostTraits } from "../settings/chooser.ts";

// What the rules of a rollout know of the hosts.

/** A host's report, with what the server has noted about it. */
export interface KnownReport extends HostReport {
  /**
   * The deployments that the host runs although it does not match, and that this server has no record of giving it, as
   * after a restore. Each value is the deployment's sequence when that was noticed.
   */
  readonly unexplained?: Readonly<Record<string, number>> | undefined;
  /**
   * The deployments that changed a 1.1.0 host's facts as it took them, so that for that reason alone it stopped
   * matching their selectors. A host of a later release says itself which facts are a deployment's own.
   */
  readonly changedFacts?: readonly string[] | undefined;
  /** The `quietMs` of the pipe that the report came over. */
  readonly quietMs?: number | undefined;
  /** By deployment: when a server first heard of its latest failure on the host. */
  readonly failedAt?: Readonly<Record<string, number | undefined>> | undefined;
  /** In a lane's view of a report: what the host must wait for before it can take anything. It is never stored. */
  readonly awaits?: string | undefined;
}

export interface FleetFacts {
  reportOf(host: string): KnownReport | undefined;
  /** Says whether the selector fits the host, and the host is not revoked. */
  matches(host: string, selector: string, setAside?: FactFilter): boolean;
  /** The hosts that the selector fits, in order of name, absent ones too. */
  matching(selector: string): string[];
  /** The hosts that have ever reported. */
  reporters(): Iterable<string>;
  /** Says whether the host has been away for too long to keep a place in the batch, or can never come back. */
  isGone(host: string): boolean;
  /** Says whether the host has been neither forgotten nor revoked. */
  isKnown(host: string): boolean;
  crashing(): Iterable<string>;
  /** Says whether a connected host has yet to report over its present pipe. */
  awaitsReport(host: string): boolean;
  versionOf(host: string): string | undefined;
  traitsOf(host: string): HostTraits;
}

/**
 * How far a host has got with one statement. `refused` means that the host would not accept the statement, which says
 * nothing about the code.
 */
export type HostProgress = "none" | "busy" | "taken" | "failed" | "refused";

export function holdingOf(report: HostReport | undefined, name: string): Holding | undefined {
  return report?.holdings.find((holding) => holding.name === name);
}

export function progressOf(report: KnownReport | undefined, name: string, sequence: number): HostProgress {
  const holding = holdingOf(report, name);
  if (report?.unable || report?.awaits) return "refused";
  if (holding?.busy?.sequence === sequence) return "busy";
  if (holding?.revision && holding.sequence === sequence) return "taken";
  const declined = holding?.declined.find((each) => each.sequence === sequence);
  if (!declined) return "none";
  return declined.counts ? "failed" : "refused";
}

/** Returns the hosts that last said that they run the deployment, whether or not they are connected. */
export function holdersOf(name: string, fleet: FleetFacts): string[] {
  return [...fleet.reporters()].filter((host) => holdingOf(fleet.reportOf(host), name)?.revision).sort();
}
