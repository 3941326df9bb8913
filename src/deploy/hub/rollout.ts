import { mustStop } from "../../base/rollout.ts";
import type { Holding, HostReport, Order } from "../messages.ts";
import { UPGRADE } from "../statement.ts";
import type { DeploymentRecord, Issued, StandingRecord } from "./records.ts";

// The rules of a rollout, with no I/O.

/** `refused` is a statement that the host would not accept, which says nothing of the code. */
export type Attainment = "none" | "busy" | "taken" | "failed" | "refused";

/** What the rules need to know of the fleet. */
export interface FleetFacts {
  reportOf(host: string): HostReport | undefined;
  /** Whether the selector fits it, and it is not revoked. */
  matches(host: string, selector: string): boolean;
  /** It has been away for too long to keep a place in the batch. */
  isGone(host: string): boolean;
  crashing(): Iterable<string>;
}

export function holdingOf(report: HostReport | undefined, name: string): Holding | undefined {
  return report?.holdings.find((holding) => holding.name === name);
}

export function attainmentOf(report: HostReport | undefined, name: string, sequence: number): Attainment {
  const holding = holdingOf(report, name);
  if (report?.unable) return "refused";
  if (holding?.busy?.sequence === sequence) return "busy";
  if (holding?.revision && holding.sequence === sequence) return "taken";
  const declined = holding?.declined.find((each) => each.sequence === sequence);
  return declined ? (declined.counts ? "failed" : "refused") : "none";
}

/** The hosts that vanished with the newest revision on trial. It may be what took them down. */
export function lostHosts({ name, newest, trying }: StandingRecord, fleet: FleetFacts): string[] {
  return trying.flatMap(([host, sequence]) => {
    const busy = holdingOf(fleet.reportOf(host), name)?.busy;
    return sequence === newest.sequence && busy?.sequence === sequence && busy.trial && fleet.isGone(host) ? host : [];
  });
}

export function crashingHosts({ name, newest, to }: StandingRecord, fleet: FleetFacts): string[] {
  return [...fleet.crashing()].filter((host) => {
    const holding = holdingOf(fleet.reportOf(host), name);
    return holding?.crash && holding.sequence === newest.sequence && fleet.matches(host, to);
  });
}

/** A host that was lost, or on which it crashes, counts only for as long as that lasts. */
export function failuresOf(record: StandingRecord, fleet: FleetFacts): number {
  const crashing = crashingHosts(record, fleet).filter((host) => !record.excused.includes(host));
  return record.failures + lostHosts(record, fleet).length + crashing.length;
}

export function isStopped(record: StandingRecord, fleet: FleetFacts): boolean {
  return mustStop(record, failuresOf(record, fleet));
}

/** What a host is still to take: the newest, or if it cannot have that, the last good one. An upgrade that has stopped restarts nobody. */
export function dueFor(
  { name, newest, earlier: [good] }: StandingRecord,
  report: HostReport | undefined,
  stopped: boolean,
): Issued | undefined {
  const isOpen = ({ sequence }: Issued): boolean => ["none", "busy"].includes(attainmentOf(report, name, sequence));
  if (!stopped && isOpen(newest)) return newest;
  if (name === UPGRADE) return undefined;
  return good && isOpen(good) && (holdingOf(report, name)?.sequence ?? 0) <= good.sequence ? good : undefined;
}

/**
 * Frees the places of the hosts that are done, counts their failures, and gives the places to the next. `here` are the
 * matching hosts that this server has pipes to and reports from. Nothing if there is no change.
 */
export function advance(
  record: StandingRecord,
  here: ReadonlySet<string>,
  fleet: FleetFacts,
  canServe: (content: string) => boolean,
): StandingRecord | undefined {
  const { name, newest } = record;
  const lost = new Set(lostHosts(record, fleet));
  let { failures } = record;
  const trying = record.trying.filter(([host, sequence]) => {
    const attainment = attainmentOf(fleet.reportOf(host), name, sequence);
    const away = !here.has(host) && (fleet.isGone(host) || !fleet.matches(host, record.to));
    const over = here.has(host) ? attainment !== "none" && attainment !== "busy" : away && !lost.has(host);
    if (over && attainment === "failed" && sequence === newest.sequence) failures++;
    return !over;
  });
  const freed = trying.length < record.trying.length;
  const stopped = isStopped({ ...record, trying, failures }, fleet);
  const placed = new Set(trying.map(([host]) => host));
  for (const host of here) {
    if (trying.length - lost.size >= record.batch) break;
    const due = placed.has(host) ? undefined : dueFor(record, fleet.reportOf(host), stopped);
    if (due && canServe(due.content)) trying.push([host, due.sequence]);
  }
  return freed || trying.length > placed.size ? { ...record, trying, failures } : undefined;
}

/** What a host must be told, if anything, to do as the record says. */
export function orderFor(
  record: DeploymentRecord,
  host: string,
  report: HostReport,
  matches: boolean,
): Order | undefined {
  const { name, newest, earlier, settle } = record;
  const holding = holdingOf(report, name);
  if (!newest || !matches)
    return holding && (holding.revision || holding.busy || holding.crash || holding.declined.length)
      ? { name, action: "drop" }
      : undefined;
  const given = record.trying.find(([each]) => each === host)?.[1];
  const issued = [newest, ...earlier].find(({ sequence }) => sequence === given);
  if (issued && attainmentOf(report, name, issued.sequence) === "none")
    return { name, action: "take", signed: issued.signed, sequence: issued.sequence, settle };
  // A sequence that this server has not heard of yet is not for it to call off.
  const overtaken = holding?.busy && holding.busy.sequence !== given && holding.busy.sequence <= record.sequence;
  return overtaken ? { name, action: "keep" } : undefined;
}
