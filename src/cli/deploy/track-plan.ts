import { UsageError, UserError } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { someOf } from "../../base/lists.ts";
import * as kinds from "../../config/kinds.ts";
import { shortHash } from "../../deploy/blocks.ts";
import type { DeployPlan } from "../../deploy/hub/plan.ts";
import type { StandingTrack, TrackRevision } from "../../deploy/signer/tracks-choice.ts";
import { isSameTrack, type TrackAction, type TrackName, trackInWords } from "../../deploy/tracks.ts";
import type { Input, Option } from "../command.ts";
import { commandFor } from "./deployments.ts";
import { TO } from "./signing.ts";

// What a command does to a deployment's canary and pins, and what its plan says of that.

export const MESSAGE = kinds.text(
  "TEXT",
  new RegExp(`^[^\\p{Cc}]{1,${LIMITS.messageCharacters}}$`, "u"),
  `one line of up to ${LIMITS.messageCharacters} characters`,
);

export const TRACK_OPTIONS = {
  canary: { kind: TO, help: "Give it only to these hosts, until it is promoted. The others keep what they have" },
  promote: { kind: kinds.flag, help: "Make the canary the stable revision" },
  abort: { kind: kinds.flag, help: "End the canary, and return its hosts to the stable revision" },
  pin: { kind: TO, help: "Hold these hosts on the stable revision, or on --revision, whatever is deployed later" },
  unpin: { kind: TO, help: "End the pin that has this selector" },
  message: { kind: MESSAGE, short: "m", help: "Why, for the history" },
} satisfies Record<string, Option>;

export interface TrackIntent {
  readonly action: TrackAction;
  /** The track that it begins. */
  readonly subject: TrackName | undefined;
  /** The selector of `--unpin`. */
  readonly unpinned: string | undefined;
  /** Whether it was given a file or `--revision`. */
  readonly namesRevision: boolean;
}

type Loss = string | false | undefined;

/** Throws `UsageError`. */
export function intentIn(input: Input, withFiles: boolean): TrackIntent {
  const switches = (["rollback", "promote", "abort"] as const).filter((flag) => input.get(flag, kinds.flag));
  const choices = [...switches, ...(["canary", "pin", "unpin"] as const).filter((flag) => flag in input.flags)];
  const [given, other] = choices;
  if (other) throw new UsageError(`--${given} and --${other} do not go together. Run the command once for each.`);
  const action = given ?? (withFiles ? "deploy" : "again");
  const to = action === "canary" || action === "pin" ? input.get(action, TO) : undefined;
  if (given && !to && withFiles) throw new UsageError(`--${given} takes no file. The server has the revision.`);
  if (given && given !== "rollback" && input.flags.to)
    throw new UsageError(`--${given} takes no --to, which says which hosts have the deployment at all.`);
  if ((given === "abort" || given === "unpin") && input.flags.revision)
    throw new UsageError(`--${given} takes no --revision.`);
  const subject = to === undefined ? undefined : ({ kind: action === "pin" ? "pinned" : "canary", to } as const);
  return { action, subject, unpinned: input.get("unpin", TO), namesRevision: withFiles || "revision" in input.flags };
}

/** The track that the command ends, if any. `content` is that of a new stable revision. Throws `UserError`. */
export function endedBy(
  name: string,
  { action, unpinned }: TrackIntent,
  tracks: readonly StandingTrack[],
  content?: string,
): StandingTrack | undefined {
  const canary = tracks.find(({ kind }) => kind === "canary");
  if (action === "unpin") {
    const pins = tracks.filter(({ kind }) => kind === "pinned");
    const pin = pins.find(({ to }) => to === unpinned);
    if (pin) return pin;
    throw new UserError(`${name} has no pin on ${unpinned}. It has: ${pins.map(({ to }) => to).join("; ") || "none"}.`);
  }
  if (action !== "promote" && action !== "abort")
    return action !== "again" && canary?.content === content ? canary : undefined;
  if (canary) return canary;
  throw new UserError(`${name} has no canary to ${action}.`);
}

/** The canary comes first, and of two pins the later wins. */
export function tracksAfter(
  tracks: readonly StandingTrack[],
  ended: StandingTrack | undefined,
  begun: (TrackName & TrackRevision) | undefined,
): (TrackName & TrackRevision)[] {
  const isReplaced = (track: TrackName): boolean =>
    isSameTrack(track, begun) || (track.kind === "canary" && begun?.kind === "canary");
  const staying = tracks.filter((track) => track !== ended && !isReplaced(track));
  if (!begun) return staying;
  return begun.kind === "canary" ? [begun, ...staying] : [...staying, begun];
}

/** Says which hosts a change is for: those of the track that it begins or ends, or else all that are on no other. */
export function concernedBy(
  { action, subject }: TrackIntent,
  { matched = [] }: DeployPlan,
  tracks: readonly StandingTrack[],
  ended: StandingTrack | undefined,
): (host: string) => boolean {
  const hostsOf = (some: readonly StandingTrack[]): Set<string> => new Set(some.flatMap(({ hosts }) => hosts));
  const pinned = hostsOf(subject?.kind === "canary" ? tracks.filter(({ kind }) => kind === "pinned") : []);
  const isEnding = action === "abort" || action === "unpin";
  const only = subject ? new Set(matched).difference(pinned) : isEnding && new Set(ended?.hosts);
  const elsewhere = hostsOf(tracks.filter((track) => track !== ended));
  return (host) => (only ? only.has(host) : !elsewhere.has(host));
}

/** What becomes of the other tracks, a sentence each. */
export function notesOnTracks(
  name: string,
  { action, subject }: TrackIntent,
  { matched = [] }: DeployPlan,
  tracks: readonly StandingTrack[],
  ended: StandingTrack | undefined,
): string[] {
  const notes =
    subject && !matched.length ? [`No host of ${name} matches ${subject.to} now. It stands for those that will.`] : [];
  for (const track of tracks.filter((each) => !isSameTrack(each, subject))) {
    const what = `${trackInWords(track)} (${shortHash(track.content)})`;
    const shared = someOf([...new Set(track.hosts).intersection(new Set(matched))]);
    const isCanary = track.kind === "canary";
    if (track === ended) notes.push(`This ends ${what}.`);
    else if (isCanary && subject?.kind === "canary")
      notes.push(`This replaces ${what}, whose other hosts go back to the stable revision.`);
    else if (subject && shared)
      notes.push(
        `This overlaps ${what}, on ${shared}. ${subject.kind === "canary" ? "The pin" : "This pin"} wins there.`,
      );
    else if (!subject && action !== "abort" && action !== "unpin")
      notes.push(
        `This does not reach the ${track.hosts.length} host(s) of ${what}, which stays.${isCanary ? ` \`${commandFor(name)} --abort\` ends it.` : ""}`,
      );
  }
  return notes;
}

/** Says where the hosts of a pin that ends go, if that is not to the stable revision. */
export function notesOnReturn(tracks: readonly StandingTrack[], ended: StandingTrack): string[] {
  const left = new Set(ended.hosts);
  return tracks.toReversed().flatMap((track) => {
    const going = track.beneath.filter((host) => left.delete(host));
    return going.length ? `${someOf(going)} will go to ${trackInWords(track)} (${shortHash(track.content)}).` : [];
  });
}

function lossesOfPromotion(
  { isFailing, running }: StandingTrack,
  { isCanaryOlder }: DeployPlan,
  isAsked: boolean,
): Loss[] {
  return [
    isFailing && "The canary is failing, and would go to every host",
    isAsked && !running && !isFailing && "No host has run the canary, so it would go to every host untried",
    isAsked && isCanaryOlder && "The stable revision, which was deployed after the canary began",
  ];
}

/** A pin that names no revision is meant to hold its hosts where they are. */
function lossesOfHolding({ isStopped, matchedRun = {} }: DeployPlan, content: string): Loss[] {
  const moved = Object.entries(matchedRun).filter(([running]) => running !== content);
  return [
    isStopped &&
      `The rollout of ${shortHash(content)} has stopped, and the pin would hold its hosts on that revision. Choose one with --revision`,
    ...moved.map(
      ([running, hosts = []]) =>
        `${someOf(hosts)} would leave the revision ${shortHash(running)}. To hold them on it, add --revision ${shortHash(running)}`,
    ),
  ];
}

/** What a change to the tracks would do that its author may not mean, a sentence each. */
export function lossesOnTracks(
  name: string,
  { action, subject, namesRevision }: TrackIntent,
  plan: DeployPlan,
  tracks: readonly StandingTrack[],
  ended: StandingTrack | undefined,
  content: string,
): string[] {
  const { isStopped, matched = [], ahead } = plan;
  const isReturn = action === "abort" || action === "unpin";
  const canary = tracks.find(({ kind }) => kind === "canary");
  const staying = tracks.filter((track) => track !== ended && !isSameTrack(track, subject));
  const elsewhere = new Set(staying.flatMap(({ beneath }) => beneath));
  const stranded = isReturn && isStopped ? (ended?.hosts.filter((host) => !elsewhere.has(host)) ?? []) : [];
  const losses: Loss[] = [
    ...(ended && !isReturn ? lossesOfPromotion(ended, plan, action === "promote") : []),
    ...(action === "pin" && !namesRevision ? lossesOfHolding(plan, content) : []),
    action === "canary" &&
      !matched.length &&
      !!canary?.hosts.length &&
      `The canary on ${someOf(canary.hosts)}, since no host matches the new selector`,
    stranded.length > 0 &&
      `The rollout of the stable revision has stopped, so ${someOf(stranded)} would keep what they have until it goes on. First run \`${commandFor(name)} --rollback\`, or mend it`,
    ...staying.map((track) => {
      const later = [...new Set(track.hosts).intersection(new Set(ahead))];
      return (
        later.length > 0 &&
        `${someOf(later)} have heard of a later change than this server has, and would be put on ${trackInWords(track)} (${shortHash(track.content)})`
      );
    }),
  ];
  return losses.filter((each) => typeof each === "string");
}
