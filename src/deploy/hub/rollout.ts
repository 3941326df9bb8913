import { mustStop } from "../../base/rollout.ts";
import type { HostReport, Order } from "../messages.ts";
import { NODE_SETTINGS, UPGRADE } from "../statement.ts";
import type { FleetFacts, KnownReport } from "./holdings.ts";
import { holdingOf, progressOf } from "./holdings.ts";
import type { Lane } from "./lane.ts";
import { isMember, membersOf, selectedSince } from "./membership.ts";
import { isLost, reviewPlace } from "./places.ts";
import type { DeploymentRecord, Issued, Place, StandingRecord } from "./records.ts";

// The rules of a rollout, with no I/O.

const MOST_EXCUSED = 1000;
const MOST_FAILED_ON = 50;

/** The hosts that vanished with the newest revision on trial. It may be what took them down. */
export function lostHosts({ trying }: StandingRecord): string[] {
  return trying.filter(isLost).map(([host]) => host);
}

export function crashingHosts(record: StandingRecord, fleet: FleetFacts): string[] {
  return [...fleet.crashing()].filter((host) => {
    const holding = holdingOf(fleet.reportOf(host), record.name);
    return holding?.crash && holding.sequence === record.newest.sequence && isMember(record, host, fleet);
  });
}

function uncountedCrashes(record: StandingRecord, fleet: FleetFacts): string[] {
  const excused = new Set(record.excused);
  return crashingHosts(record, fleet).filter((host) => !excused.has(host));
}

export function failuresOf(record: StandingRecord, fleet: FleetFacts): number {
  return record.failures + uncountedCrashes(record, fleet).length;
}

/**
 * A stop is written in the record, so nothing that happens to a host lifts it. `failures` is checked too, because a
 * 1.1.0 server resumes a rollout by clearing only that.
 */
export function isStopped(record: Pick<DeploymentRecord, "stopped" | "failures" | "maxFailures">): boolean {
  return (record.stopped ?? true) && mustStop(record, record.failures);
}

/**
 * Returns the number of hosts on which the newest revision runs well, less the number on which it has failed. It goes
 * by what each host last said.
 */
export function marginOf(record: StandingRecord, fleet: FleetFacts): number {
  const { name, newest } = record;
  const counts = { well: 0, failed: lostHosts(record).length, refused: 0, unchanged: 0 };
  for (const host of membersOf(record, fleet)) {
    const report = fleet.reportOf(host);
    const holding = holdingOf(report, name);
    const progress = progressOf(report, name, newest.sequence);
    if (progress === "taken") counts[holding?.unchanged ? "unchanged" : holding?.crash ? "failed" : "well"]++;
    else if (progress === "failed") counts.failed++;
    else if (holding?.declined.some(({ sequence }) => sequence === newest.sequence)) counts.refused++;
  }
  // Hosts for which settings change nothing speak for them only if no other host has been given them.
  const isUntried = !counts.well && !counts.failed && !counts.refused;
  return isUntried ? Math.min(1, counts.unchanged) : counts.well - counts.failed;
}

/**
 * Says whether a bad revision could break something that works on a host. An upgrade always could, since every host
 * runs restpipe, but a new host has no app yet.
 */
function hasSomethingToLose(name: string, report: HostReport | undefined): boolean {
  return name === UPGRADE || !!holdingOf(report, name)?.revision;
}

/**
 * Returns the revision that a host is still to take: the newest or, if the host cannot have that, the last good one.
 */
export function dueFor(record: StandingRecord, report: HostReport | undefined): Issued | undefined {
  const { name, newest, earlier, completed } = record;
  const isOpen = ({ sequence }: Issued): boolean => ["none", "busy"].includes(progressOf(report, name, sequence));
  if (isOpen(newest)) {
    if (!isStopped(record)) return newest;
    // If the rollout had completed before it stopped, the newest revision is itself the last good one.
    if (completed) return hasSomethingToLose(name, report) ? undefined : newest;
  }
  // A host that was away while the keys changed can take only settings from before that, which then change its keys.
  const isAcceptable = ({ sequence }: Issued): boolean => progressOf(report, name, sequence) !== "refused";
  const good = name === NODE_SETTINGS ? earlier.find(isAcceptable) : earlier[0];
  // An upgrade that has stopped restarts nobody.
  if (name === UPGRADE || !good || !isOpen(good)) return undefined;
  return (holdingOf(report, name)?.sequence ?? 0) <= good.sequence ? good : undefined;
}

function blaming(issued: Issued, hosts: readonly string[]): Issued {
  if (!hosts.length) return issued;
  return { ...issued, failedOn: [...new Set([...(issued.failedOn ?? []), ...hosts])].slice(0, MOST_FAILED_ON) };
}

/** Frees the places of the hosts that are done or gone, and counts their failures. */
function afterPlaces(record: StandingRecord, local: ReadonlySet<string>, fleet: FleetFacts): StandingRecord {
  const trying: Place[] = [];
  const blamed: string[] = [];
  let { failures } = record;
  for (const given of record.trying) {
    const [host] = given;
    const { place, verdict } = reviewPlace(record, given, local.has(host), fleet);
    if (place) trying.push(place);
    if (verdict === "cleared" && !isStopped(record)) failures = Math.max(0, failures - 1);
    if (verdict !== "failed") continue;
    failures++;
    // Not every failure is held against the revision. A host that went away has given no verdict, and a host that joins
    // broken says little about what the others run.
    const telling = !record.completed || hasSomethingToLose(record.name, fleet.reportOf(host));
    if (telling && !place) blamed.push(host);
  }
  return { ...record, trying, failures, newest: blaming(record.newest, blamed) };
}

/** Adds the hosts on which the revision is crashing now to the record's failures, where they count for good. */
function countingCrashes(record: StandingRecord, fleet: FleetFacts): StandingRecord {
  const crashing = uncountedCrashes(record, fleet).slice(0, Math.max(0, MOST_EXCUSED - record.excused.length));
  return { ...record, failures: record.failures + crashing.length, excused: [...record.excused, ...crashing] };
}

/**
 * Stops the rollout if it has too many failures. Once a revision is good, failures stop its rollout only if there is
 * still a host to keep it from.
 */
function afterStopRule(given: StandingRecord, members: readonly string[], fleet: FleetFacts): StandingRecord {
  const record = given.completed ? given : countingCrashes(given, fleet);
  if (!mustStop(record, failuresOf(record, fleet))) return record;
  if (!record.completed) return { ...record, stopped: true };
  const next = members.filter(
    (host) => progressOf(fleet.reportOf(host), record.name, record.newest.sequence) === "none",
  );
  if (!next.length) return record;
  const stillGood = marginOf(record, fleet) >= 0;
  if (stillGood && !next.some((host) => hasSomethingToLose(record.name, fleet.reportOf(host)))) return record;
  return { ...countingCrashes(record, fleet), stopped: true, completed: stillGood };
}

/**
 * Returns the earlier revisions that still count as good. A revision was not good after all if a host on which it
 * failed can run the newest.
 */
function stillGood({ name, newest, earlier }: StandingRecord, fleet: FleetFacts): Issued[] {
  const runsNewest = (host: string): boolean => {
    const report = fleet.reportOf(host);
    return progressOf(report, name, newest.sequence) === "taken" && !holdingOf(report, name)?.crash;
  };
  return earlier.filter(({ failedOn = [] }) => !failedOn.some(runsNewest));
}

/**
 * Brings a record up to date with the hosts, and gives the free places to the next hosts. `local` holds the hosts that
 * this server has pipes to and reports from, in order of name. Returns `undefined` if nothing changes.
 */
export function advance(lane: Lane, local: ReadonlySet<string>): StandingRecord | undefined {
  const { record: before, fleet } = lane;
  const freed = afterPlaces({ ...before, stopped: isStopped(before) }, local, fleet);
  const placed = new Set(freed.trying.map(([host]) => host));
  const unplaced = [...local].filter((host) => !placed.has(host) && isMember(freed, host, fleet));
  const record = { ...afterStopRule(freed, unplaced, fleet), earlier: stillGood(freed, fleet) };
  const trying = [...record.trying];
  let room = record.batch - trying.filter((place) => !isLost(place)).length;
  for (const host of unplaced) {
    if (room <= 0) break;
    const due = dueFor(record, fleet.reportOf(host));
    if (!due || !lane.mayStart(host, due)) continue;
    trying.push([host, due.sequence]);
    room--;
  }
  const after = { ...record, trying };
  return Bun.deepEquals(after, before) ? undefined : after;
}

/**
 * Returns the record with its rollout resumed, or `undefined` if there is nothing to resume. The hosts that have failed
 * are not tried again, and no longer count.
 */
export function resumed(record: StandingRecord, fleet: FleetFacts): StandingRecord | undefined {
  if (!mustStop(record, failuresOf(record, fleet))) return undefined;
  return {
    ...record,
    trying: record.trying.filter((place) => !isLost(place)),
    failures: 0,
    excused: crashingHosts(record, fleet).slice(0, MOST_EXCUSED),
    stopped: false,
  };
}

/**
 * Returns the good revisions that a record may pass on to the record that replaces it, latest first. `completed` says
 * whether its own rollout has come to an end.
 */
export function goodRevisionsOf(record: StandingRecord, completed: boolean, fleet: FleetFacts): Issued[] {
  const earlier = stillGood(record, fleet);
  if (!completed || marginOf(record, fleet) < 0) return earlier;
  const newest = blaming(record.newest, crashingHosts(record, fleet));
  return [newest, ...earlier.filter(({ content }) => content !== newest.content)];
}

/** What one of a lane's hosts must be told, if anything, to do as the record says. */
export function orderFor(lane: Lane, host: string, given: KnownReport): Order | undefined {
  const { record } = lane;
  const { name, newest, earlier, settle } = record;
  const report = lane.see(host, given);
  const busy = holdingOf(report, name)?.busy;
  const placed = record.trying.find(([each]) => each === host)?.[1];
  const issued = [newest, ...earlier].find(({ sequence }) => sequence === placed);
  if (issued && progressOf(report, name, issued.sequence) === "none" && lane.mayStart(host, issued)) {
    const { signed, sequence } = issued;
    const particulars = lane.particularsFor(host, issued);
    if (particulars)
      return { name, action: "take", signed, sequence, settle, selectedSince: selectedSince(record), ...particulars };
  }
  if (lane.isToRenew?.(host, given)) {
    const { signed, sequence } = newest;
    return { name, action: "take", signed, sequence, settle, ...lane.particularsFor(host, newest), renews: true };
  }
  // This server does not call off an attempt at a sequence that it has not heard of yet.
  const overtaken = busy && busy.sequence !== placed && busy.sequence <= record.sequence;
  return overtaken ? { name, action: "keep" } : undefined;
}
