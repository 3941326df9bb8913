import { messageOf, UserError } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import type { DeployPlan, PlannedTrack } from "../hub/plan.ts";
import type { SigningKey } from "../keys.ts";
import { type DeployStatement, kindOfName, type Signed, signStatement, UPGRADE } from "../statement.ts";
import { digestOfTracks, markOfTrack, type TrackName } from "../tracks.ts";
import { checkOwnKey, type KeptRevision, keptRevisionsOf, signedAtOf, type Wish } from "./choice.ts";
import type { SignedEntry } from "./record.ts";

// What a signer makes of the canary and the pins that a server says there are. There is no I/O here.

/** An upgrade remembers this many of its canaries and pins, for the hosts that were away when those ended. */
const MOST_REPLACED = 2 * LIMITS.pins;

/** A revision for one track. With `older`, hosts that run a later version of restpipe are to go back to it. */
export interface TrackRevision {
  readonly content: string;
  readonly older?: boolean | undefined;
}

export type StandingTrack = TrackName & TrackRevision & Omit<PlannedTrack, "signed"> & { readonly kept: KeptRevision };

export interface StandingTracks {
  readonly tracks: readonly StandingTrack[];
  /** Those that the server still gives, though they have been ended from this machine. They are not signed again. */
  readonly withdrawn: readonly StandingTrack[];
  /** The contents of the canaries and pins that an upgrade has had. */
  readonly replaces: readonly string[];
  /** Why they may not be what the operator last signed, a sentence each. */
  readonly losses: readonly string[];
}

function verifiedTracks(plan: DeployPlan, wish: Wish, entries: readonly SignedEntry[]): StandingTrack[] {
  const { name } = wish;
  const planned = plan.tracks ?? [];
  const [stable] = keptRevisionsOf(name, plan, entries, plan.kept.slice(0, 1));
  const tracks = keptRevisionsOf(name, plan, entries, planned).map((kept, at) => {
    const { track, older, content } = kept.statement;
    checkOwnKey(kept, wish);
    return { ...(planned[at] as PlannedTrack), ...(track as TrackName), content, older, kept };
  });
  const digest = stable && digestOfTracks(stable.content, tracks);
  const isOfOneChange = ({ kept }: StandingTrack): boolean =>
    kept.sequence === stable?.sequence && kept.statement.tracks === digest;
  if (digest !== stable?.statement.tracks || !tracks.every(isOfOneChange))
    throw new UserError("The server does not give the canary and the pins that were signed.");
  return tracks;
}

/** Tracks that cannot be vouched for are an error if the change `needs` them, and are otherwise lost. Throws `UserError`. */
export function standingTracksOf(
  plan: DeployPlan,
  wish: Wish,
  entries: readonly SignedEntry[],
  needs: boolean,
): StandingTracks {
  let tracks: StandingTrack[];
  let stable: KeptRevision | undefined;
  try {
    [stable] = keptRevisionsOf(wish.name, plan, entries, plan.kept.slice(0, 1));
    tracks = verifiedTracks(plan, wish, entries);
  } catch (error) {
    if (needs) throw error;
    const hasAny = !!plan.tracks?.length || !!stable?.statement.tracks;
    return {
      tracks: [],
      withdrawn: [],
      replaces: [],
      losses: hasAny ? [`The canary and the pins. ${messageOf(error)}`] : [],
    };
  }
  const last = entries.findLast(({ fate }) => fate !== "signed");
  const isOutdated = !!stable && !!last && last.sequence > stable.sequence && last.tracks !== stable.statement.tracks;
  const losses = isOutdated
    ? [
        `The change to the canary or the pins that was sent from here at ${signedAtOf(last.sequence)}. The server gives them as they were before, so it may have been restored, or be lying. Those that have been ended since stay ended, and any that were begun since are lost`,
      ]
    : [];
  const withdrawn = isOutdated ? tracks.filter((track) => !last.marks?.includes(markOfTrack(track))) : [];
  const isOwn = !!stable && (wish.keys?.has(stable.key) ?? true);
  const replaces = [...tracks.map(({ content }) => content), ...((isOwn && stable?.statement.replaces) || [])];
  return { tracks: tracks.filter((track) => !withdrawn.includes(track)), withdrawn, replaces, losses };
}

/** Signs the stable revision and then each track, as one change. */
export function signTracks(
  about: Pick<DeployStatement, "fleet" | "name" | "sequence">,
  stable: TrackRevision,
  tracks: readonly (TrackName & TrackRevision)[],
  earlier: StandingTracks["replaces"],
  key: SigningKey,
): Signed[] {
  const replaced = [...new Set([...tracks.map(({ content }) => content), ...earlier])].slice(0, MOST_REPLACED);
  const common = {
    kind: kindOfName(about.name),
    ...about,
    tracks: digestOfTracks(stable.content, tracks),
    replaces: about.name === UPGRADE && replaced.length ? replaced : undefined,
  };
  const sign = ({ content, older }: TrackRevision, track?: TrackName): Signed =>
    signStatement({ ...common, content, older: older || undefined, track }, key);
  return [sign(stable), ...tracks.map((track) => sign(track, { kind: track.kind, to: track.to }))];
}
