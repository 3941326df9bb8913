import { LIMITS } from "../../base/limits.ts";
import { isoTime } from "../../base/time.ts";
import { shortHash } from "../blocks.ts";
import { beginsStableRollout, isSameTrack, type TrackAction, type TrackName } from "../tracks.ts";
import type { DeploymentRecord, HistoryEntry, RolloutState, StandingRecord } from "./records.ts";
import { isStanding, keptOf } from "./records.ts";
import { isStopped } from "./rollout.ts";
import type { DeploymentStatus } from "./status.ts";

/** An entry as `deployments NAME --history` has it. */
export interface HistoryRow extends Pick<HistoryEntry, "sequence" | "action" | "track" | "to" | "key" | "sender"> {
  readonly at: string | null;
  readonly revision: string;
  readonly message: string | null;
  readonly commit: string | null;
  /** How its rollout ended, or how it stands. An entry that began none has null. */
  readonly outcome: string | null;
  /** Whether the server still has the revision, so that `--revision` can name it. */
  readonly kept: boolean;
}

const ENDINGS: Partial<Record<TrackAction | "undeploy", string>> = {
  rollback: "rolled back",
  abort: "aborted",
  unpin: "unpinned",
  undeploy: "undeployed",
};

function beginningOf({ since, newest }: RolloutState): number {
  return since ?? newest.sequence;
}

function rolloutsOf(record: DeploymentRecord | undefined): RolloutState[] {
  return isStanding(record) ? [record, ...(record.tracks ?? [])] : [];
}

/** The history of `old`, with an ending for each of its rollouts that `next` no longer has. */
export function withEndings(
  old: DeploymentRecord | undefined,
  next: DeploymentRecord | undefined,
  action: TrackAction | "undeploy",
): HistoryEntry[] {
  const going = new Set(rolloutsOf(next).map(beginningOf));
  const endingOf = (state: RolloutState): string => {
    const isPromoted =
      state !== old && state.newest.content === next?.newest?.content && beginsStableRollout(action as TrackAction);
    const how = isStopped(state) ? "stopped" : state.completed ? "done" : "unfinished";
    return `${how}, then ${isPromoted ? "promoted" : (ENDINGS[action] ?? "replaced")}`;
  };
  const ended = new Map(rolloutsOf(old).map((state) => [beginningOf(state), endingOf(state)]));
  return (old?.history ?? []).map((entry) =>
    going.has(entry.sequence) ? entry : { ...entry, ended: ended.get(entry.sequence) ?? entry.ended },
  );
}

/** The history once a change has made `next` of `old`. `subject` is the track that it begins, unless that is the stable one. */
export function historyAfter(
  old: DeploymentRecord | undefined,
  next: StandingRecord,
  change: Pick<HistoryEntry, "action" | "sender" | "message" | "commit">,
  subject: (TrackName & RolloutState) | undefined,
): HistoryEntry[] {
  const { action, sender, message, commit } = change;
  const earlier = withEndings(old, next, action);
  const isGone = (track: TrackName): boolean => !next.tracks?.some((each) => isSameTrack(each, track));
  const track = beginsStableRollout(action) ? undefined : (subject ?? old?.tracks?.find(isGone));
  const { content } = (track ?? next).newest;
  const entry: HistoryEntry = {
    sequence: next.sequence,
    at: Date.now(),
    action,
    track: track?.kind ?? "stable",
    to: track?.to ?? next.to,
    content,
    key: next.newest.signed.key,
    sender,
    message: typeof message === "string" ? message.slice(0, LIMITS.messageCharacters) : undefined,
    commit: /^[\da-f]{40,64}$/.test(String(commit)) ? commit : earlier.find((each) => each.content === content)?.commit,
  };
  // However old it is, the entry of a rollout that stands says who began it.
  const standing = new Set(rolloutsOf(next).map(beginningOf));
  return [entry, ...earlier].filter(({ sequence }, at) => at < LIMITS.historyEntries || standing.has(sequence));
}

/** `status` is that of the record, if it stands. */
export function historyRows(record: DeploymentRecord, status: DeploymentStatus | undefined): HistoryRow[] {
  const states = new Map(rolloutsOf(record).map((state, at) => [beginningOf(state), status?.tracks?.[at]?.state]));
  const kept = new Set(isStanding(record) ? keptOf(record).map(({ content }) => content) : []);
  return (record.history ?? []).map(({ at, content, message = null, commit = null, ended, ...entry }) => ({
    ...entry,
    at: isoTime(at),
    revision: shortHash(content),
    message,
    commit,
    outcome: states.get(entry.sequence) ?? ended ?? null,
    kept: kept.has(content),
  }));
}
