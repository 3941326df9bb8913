import type { TakeOrder } from "../messages.ts";
import type { TrackName } from "../tracks.ts";
import type { FleetFacts, KnownReport } from "./holdings.ts";
import type { Issued, StandingRecord } from "./records.ts";

/**
 * One rollout, as the rules see it. They know only of a statement that each host either has or lacks. So where it is
 * subtler than that, as when each host has settings of its own, the lane puts the hosts' reports in those terms.
 */
export interface Lane {
  readonly record: StandingRecord;
  /** It is missing for the stable track, and for settings. */
  readonly track?: TrackName | undefined;
  /** Its reports are those that `see` gives. */
  readonly fleet: FleetFacts;
  see(host: string, report: KnownReport): KnownReport;
  /** Says whether a host that is due to take this may begin now. */
  mayStart(host: string, issued: Issued): boolean;
  /** What an order has beside its statement. It is `undefined` if the order cannot be given now. */
  particularsFor(
    host: string,
    issued: Issued,
  ): Pick<TakeOrder, "variant" | "grant" | "orWith" | "countsFrom"> | undefined;
  /** Says whether a host that has no place is to be told of the newest statement all the same. */
  isToRenew?(host: string, report: KnownReport): boolean;
}

/** The fleet with its reports as a lane sees them, and with `members`, a choice of hosts that no selector could state. */
export function fleetAsSeen(
  fleet: FleetFacts,
  see: Lane["see"],
  members: Pick<FleetFacts, "matches" | "matching"> = fleet,
): FleetFacts {
  return {
    reportOf(host): KnownReport | undefined {
      const report = fleet.reportOf(host);
      return report && see(host, report);
    },
    matches: (host, selector, setAside) => members.matches(host, selector, setAside),
    matching: (selector) => members.matching(selector),
    reporters: () => Iterator.from(fleet.reporters()).filter((host) => members === fleet || members.matches(host, "*")),
    isGone: (host) => fleet.isGone(host),
    isKnown: (host) => fleet.isKnown(host),
    crashing: () => fleet.crashing(),
    awaitsReport: (host) => fleet.awaitsReport(host),
    versionOf: (host) => fleet.versionOf(host),
    traitsOf: (host) => fleet.traitsOf(host),
  };
}
