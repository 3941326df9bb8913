import type { FactFilter } from "../../access/selection.ts";
import { type Holding, SETTINGS_LEVEL } from "../messages.ts";
import { UPGRADE } from "../statement.ts";
import type { FleetFacts, KnownReport } from "./holdings.ts";
import { holdingOf, progressOf } from "./holdings.ts";
import { fleetAsSeen, type Lane } from "./lane.ts";
import { EVERY_FACT, hasPlace, isMember, membersOf, selectedSince } from "./membership.ts";
import type { Issued, StandingRecord, TrackRecord } from "./records.ts";
import { dueFor, isStopped } from "./rollout.ts";
import type { SettingsLane } from "./settings-lane.ts";

/** A fact that a track's revision has changed must not take the host out of that track, or it would never come to rest. */
function factsToSetAside(
  { name, newest }: StandingRecord,
  track: TrackRecord,
  host: string,
  holding: Holding | undefined,
): FactFilter | undefined {
  if (hasPlace(track, host)) return EVERY_FACT;
  if (holding?.revision !== track.newest.content || holding.revision === newest.content) return undefined;
  return (key) => (name === UPGRADE ? key === "version" : !!holding.assignment?.facts.includes(key));
}

/** The track of one of a deployment's hosts, or nothing for the stable one. A later pin beats an earlier, and any the canary. */
export function trackOf(record: StandingRecord, host: string, fleet: FleetFacts): TrackRecord | undefined {
  const holding = holdingOf(fleet.reportOf(host), record.name);
  const track = record.tracks?.findLast((each) =>
    fleet.matches(host, each.to, factsToSetAside(record, each, host, holding)),
  );
  if (track?.kind !== "canary" || record.name === UPGRADE || holding?.revision || hasPlace(track, host)) return track;
  // A failing canary stops only itself, so a host that has nothing yet gets the stable revision.
  const hasFailed = holding?.declined.some(({ variant }) => variant === track.newest.content);
  return isStopped(track) || hasFailed ? undefined : track;
}

/** The rollout of one track of a deployment or an upgrade. A host takes its settings before a revision, which may need them. */
export class CodeLane implements Lane {
  readonly record: StandingRecord;
  readonly fleet: FleetFacts;

  constructor(
    private readonly deployment: StandingRecord,
    readonly track: TrackRecord | undefined,
    private readonly settings: SettingsLane | undefined,
    private readonly whole: FleetFacts,
    private readonly canServe: (content: string) => boolean,
  ) {
    const see: Lane["see"] = (host, report) => this.see(host, report);
    if (!deployment.tracks?.length) {
      this.record = deployment;
      this.fleet = settings || deployment.since ? fleetAsSeen(whole, see) : whole;
      return;
    }
    const own = track && { ...track, earlier: [], since: track.since };
    this.record = { ...deployment, ...own, to: "*", selectedSince: selectedSince(deployment), tracks: undefined };
    const isOnTrack = (host: string): boolean => trackOf(deployment, host, whole) === track;
    this.fleet = fleetAsSeen(whole, see, {
      matches: (host) => isMember(deployment, host, whole) && isOnTrack(host),
      matching: () => membersOf(deployment, whole).filter(isOnTrack),
    });
  }

  see(host: string, given: KnownReport): KnownReport {
    const { name, newest } = this.record;
    const report = this.onThisTrack(given);
    const hold = this.settings && progressOf(report, name, newest.sequence) === "none" && this.settings.holdOf(host);
    return hold && hold !== "due" ? { ...report, ...hold } : report;
  }

  /** The revision that a host is to take, whether or not it must wait for its settings first. */
  dueTo(host: string): Issued | undefined {
    const report = this.whole.reportOf(host);
    return dueFor(this.record, report && this.onThisTrack(report));
  }

  mayStart(host: string, { content }: Issued): boolean {
    return this.canServe(content) && !this.settings?.holdOf(host);
  }

  particularsFor(host: string, { content }: Issued): ReturnType<Lane["particularsFor"]> {
    const canary = this.deployment.tracks?.find(({ kind }) => kind === "canary");
    const countsFrom = canary && (canary.since ?? canary.newest.sequence);
    return { variant: content, countsFrom, orWith: this.settings?.orderForNewest(host) };
  }

  /** A host that has heard of a change can no longer be given a track that the change has ended. */
  isToRenew(_: string, report: KnownReport): boolean {
    const { name, newest, since } = this.record;
    const holding = holdingOf(report, name);
    if (!since || (report.level ?? 0) < SETTINGS_LEVEL || holding?.revision !== newest.content || holding.busy)
      return false;
    const hasRefused = holding.declined.some(
      ({ sequence, variant }) => sequence === newest.sequence && variant === newest.content,
    );
    return holding.sequence >= since && holding.sequence < newest.sequence && !hasRefused;
  }

  /**
   * Every change gives all tracks one new sequence. So what a host has done since this rollout began counts for the newest
   * statement, and what it has done with another track's does not.
   */
  private onThisTrack(report: KnownReport): KnownReport {
    const { name, newest, since = newest.sequence } = this.record;
    const holding = holdingOf(report, name);
    if (!holding || (since === newest.sequence && !this.deployment.tracks?.length)) return report;
    const isSince = (sequence: number): boolean => sequence >= since && sequence <= newest.sequence;
    const declined = holding.declined.map((each) => {
      if (!isSince(each.sequence)) return each;
      // A statement that was refused may be acceptable once it has been signed anew.
      const holds =
        (each.variant ?? newest.content) === newest.content && (each.counts || each.sequence === newest.sequence);
      // Any other gets a sequence that no statement has. It must stay, since it shows that the host was selected.
      return { ...each, sequence: holds ? newest.sequence : each.sequence + 0.5 };
    });
    const isOwn = holding.revision === newest.content;
    const isElsewhere = !!holding.revision && !isOwn && holding.sequence === newest.sequence;
    if (isElsewhere && (report.level ?? 0) < SETTINGS_LEVEL) return { ...report, unable: tooOldToMove(name) };
    const sequence = isOwn && isSince(holding.sequence) ? newest.sequence : holding.sequence - (isElsewhere ? 0.5 : 0);
    return { ...report, holdings: [{ ...holding, sequence, declined }] };
  }
}

function tooOldToMove(name: string): string {
  const command = name === UPGRADE ? "restpipe upgrade" : `restpipe deploy ${name}`;
  return `The restpipe on this host is too old to change tracks by itself. Run \`${command}\` with no file, or upgrade the host to 1.2.0 or later.`;
}
