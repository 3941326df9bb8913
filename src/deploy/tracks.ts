import { hashOf } from "./blocks.ts";

// Beside its stable revision, a deployment may have one canary and some pins. Each track has a statement of its own, and
// every change signs them all anew with one sequence. So a host can go from any track to any other, and once it has
// heard of a change, to none that the change has ended.

export type TrackKind = "stable" | "canary" | "pinned";

/** A track other than the stable one. */
export interface TrackName {
  readonly kind: Exclude<TrackKind, "stable">;
  readonly to: string;
}

/** What a person has asked for. `again` signs the stable revision anew. */
export const TRACK_ACTIONS = ["deploy", "again", "rollback", "promote", "canary", "abort", "pin", "unpin"] as const;
export type TrackAction = (typeof TRACK_ACTIONS)[number];

export function beginsStableRollout(action: TrackAction): boolean {
  return TRACK_ACTIONS.indexOf(action) <= TRACK_ACTIONS.indexOf("promote");
}

/** The stable track is `undefined`. */
export function isSameTrack(a: TrackName | undefined, b: TrackName | undefined): boolean {
  return a?.kind === b?.kind && a?.to === b?.to;
}

/** Each statement of a change has this, so that none of them can be left out or swapped. It is missing with no tracks. */
export function digestOfTracks(
  stable: string,
  tracks: readonly (TrackName & { readonly content: string })[],
): string | undefined {
  return tracks.length
    ? hashOf(JSON.stringify([stable, ...tracks.map(({ kind, to, content }) => [kind, to, content])]))
    : undefined;
}

export function trackInWords(track: TrackName | undefined): string {
  if (!track) return "the stable revision";
  return `the ${track.kind === "canary" ? "canary" : "pin"} on ${track.to}`;
}

/** It stands for a track and its revision in the signer's record. */
export function markOfTrack({ kind, to, content }: TrackName & { readonly content: string }): string {
  return hashOf(JSON.stringify([kind, to, content])).slice(0, 16);
}
