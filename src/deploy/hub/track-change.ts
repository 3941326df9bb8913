import { LIMITS } from "../../base/limits.ts";
import { Refused } from "../../event/failure.ts";
import type { DeployStatement, Signed } from "../statement.ts";
import { beginsStableRollout, digestOfTracks, isSameTrack, TRACK_ACTIONS, type TrackAction } from "../tracks.ts";
import { freshRollout, type RolloutRequest, statementIn } from "./new-rollout.ts";
import { isLost } from "./places.ts";
import type { DeploymentRecord, RolloutState, TrackRecord } from "./records.ts";
import { isStanding } from "./records.ts";
import { standingTargetIn } from "./requests.ts";

/** `signed` is the stable track's statement. A 1.1.0 signer gives only `to` beside the fields of any rollout. */
export interface DeployRequest extends RolloutRequest {
  readonly to: string;
  readonly action?: TrackAction;
  /** The statements of the canary and the pins. With the action `canary` or `pin`, `subject` is the place of the new one. */
  readonly tracks?: readonly Signed[];
  readonly subject?: number | undefined;
  /** The signature of the stable statement that the signer has built on, or null if there was none. */
  readonly base?: string | null;
  readonly message?: string | undefined;
  readonly commit?: string | undefined;
}

/** A rollout that the change leaves alone goes on under its new statement. So a stop stays, and so do its failures. */
function renewed<State extends RolloutState>(old: State, { newest }: RolloutState): State {
  const trying = old.trying.filter(isLost).map(([host]) => [host, newest.sequence, "lost"] as const);
  return { ...old, newest: { ...old.newest, ...newest }, since: old.since ?? old.newest.sequence, trying };
}

/** A request to change a deployment's tracks, checked. */
export class TrackChange {
  readonly statement: DeployStatement;
  readonly action: TrackAction;
  readonly stable: RolloutState;
  readonly tracks: readonly TrackRecord[];
  /** The canary or the pin that it begins, if any. */
  readonly subject: TrackRecord | undefined;

  /** Throws `Refused`. */
  constructor(
    name: string,
    private readonly request: DeployRequest,
  ) {
    const { signed, tracks = [], action = request.rollback ? "rollback" : "deploy" } = request;
    const statement = statementIn(signed, name);
    const malformed = new Refused("BadRequest", "The statements are not those of one change to the tracks.");
    if (!Array.isArray(tracks) || !TRACK_ACTIONS.includes(action) || statement.track) throw malformed;
    this.statement = statement;
    this.action = action;
    this.stable = freshRollout(request, statement);
    this.tracks = tracks.slice(0, LIMITS.pins + 2).map((each) => {
      const own = statementIn(each, name);
      if (!own.track || own.sequence !== statement.sequence || own.tracks !== statement.tracks) throw malformed;
      return {
        ...freshRollout({ ...request, signed: each }, own),
        kind: own.track.kind,
        to: standingTargetIn(own.track.to),
      };
    });
    const contents = this.tracks.map((track) => ({ ...track, content: track.newest.content }));
    const hasStrayCanary = this.tracks.some(({ kind }, at) => kind === "canary" && at > 0);
    if (digestOfTracks(statement.content, contents) !== statement.tracks || hasStrayCanary) throw malformed;
    if (this.tracks.filter(({ kind }) => kind === "pinned").length > LIMITS.pins)
      throw new Refused("Conflict", `A deployment can have ${LIMITS.pins} pins. Give hosts a label, and pin that.`);
    this.subject = this.tracks[request.subject ?? -1];
  }

  /** The rollouts of all tracks, once this has replaced `old`. Throws `Refused` if the signer did not know its tracks. */
  appliedTo(old: DeploymentRecord | undefined): RolloutState & Pick<DeploymentRecord, "tracks"> {
    const { request, action, stable, subject } = this;
    const { name } = this.statement;
    const before = isStanding(old) ? old : undefined;
    if (before?.tracks?.length && request.base === undefined)
      throw new Refused(
        "Conflict",
        `${name} has a canary or a pin, which this command would undo. Use restpipe 1.2.0 or later.`,
      );
    const buildsOnOld = !beginsStableRollout(action) || !!before?.tracks?.length || this.tracks.length > 0;
    if (buildsOnOld && (before?.newest.signed.signature ?? null) !== request.base)
      throw new Refused(
        "Conflict",
        `${name} has changed meanwhile. Look at \`restpipe deployments ${name}\`, and try again.`,
      );
    const all = this.tracks.map((track) => {
      const had = before?.tracks?.find((each) => isSameTrack(each, track));
      return had?.newest.content === track.newest.content && track !== subject ? renewed(had, track) : track;
    });
    const tracks = all.length ? all : undefined;
    if (beginsStableRollout(action) || before?.newest.content !== stable.newest.content) return { ...stable, tracks };
    // The hosts of a track that has ended come back at the pace that was asked for.
    const pace = subject ? {} : { batch: stable.batch, settle: stable.settle };
    return { ...renewed(before, stable), ...pace, tracks };
  }
}
