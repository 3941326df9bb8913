import { ignore } from "../../base/errors.ts";
import { inParallel } from "../../base/wait.ts";
import { askControl } from "../../event/create.ts";
import type { DeploymentFigures } from "../../event/deployed-code.ts";
import { SETTINGS_LEVEL } from "../messages.ts";
import { UPGRADE } from "../statement.ts";
import { holdingOf } from "./holdings.ts";
import type { DeployHub } from "./hub.ts";
import { isMember } from "./membership.ts";
import type { DeploymentStatus, TrackStatus } from "./status.ts";

/** Each server asks this many hosts of a track at most, and for no longer than this. */
const MOST_HOSTS = 500;
const ASKING_MS = 1500;
const MEMBERS = ["calls", "errors", "restarts", "counted"] as const;

export type TrackFigures = NonNullable<TrackStatus["figures"]>;

function sumOf(all: readonly (Partial<TrackFigures> | undefined)[]): TrackFigures {
  const total = (member: keyof TrackFigures): number =>
    all.reduce((sum, each) => sum + (Math.max(0, Number(each?.[member])) || 0), 0);
  return Object.fromEntries(MEMBERS.map((member) => [member, total(member)])) as unknown as TrackFigures;
}

/** By track: the figures of this server's own hosts that run the track's revision. Nothing crosses a link until this asks. */
export function ownFigures({ lanes, fleet }: DeployHub, name: string): Promise<TrackFigures[]> {
  const deadline = performance.now() + ASKING_MS;
  const sums = lanes.named(name).map(async (lane) => {
    const runsIt = (host: string): boolean =>
      holdingOf(fleet.reportOf(host), name)?.revision === lane.record.newest.content &&
      isMember(lane.record, host, lane.fleet);
    const answers: TrackFigures[] = [];
    await inParallel(Iterator.from(fleet.pipes.names()).filter(runsIt).take(MOST_HOSTS), 64, async (host) => {
      const pipe = fleet.pipes.named(host).at(-1);
      const ms = deadline - performance.now();
      if (!pipe || pipe.peerLevel < SETTINGS_LEVEL || ms <= 0) return;
      const figures = await askControl<DeploymentFigures | null>(
        (event) => pipe.call(event),
        "figures",
        name,
        ms,
        1024,
      ).catch(ignore);
      if (figures) answers.push({ ...figures, counted: 1 });
    });
    return sumOf(answers);
  });
  return Promise.all(sums);
}

/** Sets each track's figures beside it, if there is a canary to compare. */
export async function withFigures(hub: DeployHub, status: DeploymentStatus): Promise<DeploymentStatus> {
  const { name, tracks } = status;
  if (name === UPGRADE || !tracks?.some(({ track }) => track === "canary")) return status;
  const [own, theirs = []] = await Promise.all([ownFigures(hub, name), hub.parts.cluster?.figures(name)]);
  return {
    ...status,
    tracks: tracks.map((track, at) => ({ ...track, figures: sumOf([own, ...theirs].map((all) => all[at])) })),
  };
}
