import type { FleetFacts } from "./holdings.ts";
import { holdingOf, progressOf } from "./holdings.ts";
import { isMember } from "./membership.ts";
import type { Place, StandingRecord } from "./records.ts";

// What becomes of each place in a rollout's batch. There is no I/O here.

export interface PlaceReview {
  /** The place as it is now. It is missing if the place is free again. */
  readonly place?: Place;
  /** A host that was `cleared` had been counted as lost, and has turned out to be well. */
  readonly verdict?: "failed" | "cleared";
}

export function isLost([, , stage]: Place): boolean {
  return stage === "lost";
}

/** `local` says that the host is connected to this server, and has reported over that pipe. */
export function reviewPlace(record: StandingRecord, place: Place, local: boolean, fleet: FleetFacts): PlaceReview {
  const [host, sequence, stage] = place;
  if (!local && !fleet.isGone(host)) return { place };
  const report = fleet.reportOf(host);
  const progress = progressOf(report, record.name, sequence);
  const counts = sequence === record.newest.sequence && stage !== "lost";
  if (progress === "failed") return counts ? { verdict: "failed" } : {};
  if (progress === "taken") return stage === "lost" ? { verdict: "cleared" } : {};
  // Earlier settings may give a host the very values that the newest do.
  if (progress === "refused" || progressOf(report, record.name, record.newest.sequence) === "taken") return {};

  // The record keeps its own note of the trial, because a report is deleted when its host is forgotten.
  const begins = !stage && progress === "busy" && holdingOf(report, record.name)?.busy?.trial;
  if (local && begins) return { place: [host, sequence, "trial"] };
  const stillKept = [record.newest, ...record.earlier].some((each) => each.sequence === sequence);
  if (local) return progress === "busy" || (stillKept && isMember(record, host, fleet)) ? { place } : {};

  if (counts && (begins || stage === "trial")) return { place: [host, sequence, "lost"], verdict: "failed" };
  // A lost host that cannot come back is listed only for as long as it explains why the rollout has stopped.
  return stage === "lost" && (record.stopped || fleet.isKnown(host)) ? { place } : {};
}
