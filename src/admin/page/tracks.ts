import { progressOfDeployment } from "../../base/progress-words.ts";
import type { DeploymentRow, PastChange, TrackRow } from "./answers.ts";
import { signed } from "./commands.ts";
import { ago, byId, duration, onClick, setText } from "./dom.ts";
import { Remembered } from "./requests.ts";
import { drawTable, type KeyedRow } from "./table.ts";

/** Every connected host is asked for them, and some pay for each byte. So they are read when the operator asks. */
const counted = new Remembered<DeploymentRow>(Number.POSITIVE_INFINITY);
const past = new Remembered<{ history: PastChange[] }>(3000);
onClick(byId("count-again"), () => dispatchEvent(new Event("changed")));

/** How the command that changes a deployment begins. */
function wordsFor(name: string): string[] {
  return name === "restpipe" ? ["upgrade"] : ["deploy", name];
}

function drawTracks({ tracks = [] }: DeploymentRow, withFigures: TrackRow[] | undefined): void {
  const rows = tracks.map(({ track, to, revision, state, counts }): KeyedRow => {
    const figures = withFigures?.find((each) => each.track === track && each.revision === revision)?.figures;
    const share = figures?.calls ? ` (${((100 * figures.errors) / figures.calls).toFixed(1)}%)` : "";
    const sums = withFigures ? [figures?.calls, figures && `${figures.errors}${share}`, figures?.restarts] : [];
    const tone = state === "stopped" || counts.failed ? "bad" : undefined;
    return [
      `${track} ${to}`,
      [track, [to, "wrap"], revision, [state, tone], [progressOfDeployment(counts), "wrap"], ...sums],
    ];
  });
  const head = ["Track", "To", "Revision", "State", "Hosts", ...(withFigures ? ["Calls", "Errors", "Restarts"] : [])];
  drawTable("tracks", head, rows, "");
  byId("count-again").hidden = !withFigures;
  setText("counted", withFigures ? `counted ${duration(Date.now() - counted.readAt)} ago` : "");
}

function drawSteps({ name, tracks = [], previous, counts, settings }: DeploymentRow): void {
  const hasCanary = tracks.some(({ track }) => track === "canary");
  const steps: [purpose: string, possible: boolean, ...flags: string[]][] = [
    ["Roll out a new revision", true, "FILE"],
    ["Give every host the canary", hasCanary, "--promote"],
    ["End the canary", hasCanary, "--abort"],
    ...tracks.map(({ track, to }): (typeof steps)[number] => [`Unpin ${to}`, track === "pinned", "--unpin", to]),
    [`Go back to ${previous}`, !!previous, "--rollback"],
    ["Try the failed hosts again", !!counts.failed],
  ];
  const rows = steps
    .filter(([, possible]) => possible)
    .map(
      ([purpose, , ...flags]): KeyedRow => [
        purpose,
        [
          [purpose, "wrap"],
          [signed(...wordsFor(name), ...flags), "wide"],
        ],
      ],
    );
  if (settings && counts.waiting)
    rows.push([
      "reseal",
      [
        ["Seal the secrets to hosts that lack them", "wrap"],
        [signed("set", name, "--reseal"), "wide"],
      ],
    ]);
  drawTable("steps", ["To", "Run where your key is"], rows, "");
}

function drawPast({ name, tracks = [] }: DeploymentRow, history: PastChange[]): void {
  const newestFirst = history.toSorted((a, b) => b.sequence - a.sequence);
  const rows = newestFirst.map((entry): KeyedRow => {
    const { sequence, at, action, track, revision, sender, message, commit, outcome, kept } = entry;
    const stands = tracks.some((each) => each.track !== "pinned" && each.revision === revision);
    const isWayBack = kept && !stands && newestFirst.find((each) => each.revision === revision) === entry;
    const back = isWayBack ? signed(...wordsFor(name), "--rollback", "--revision", revision) : "";
    const why = [message, commit && `commit ${commit.slice(0, 12)}`].filter(Boolean).join(", ");
    return [
      `${sequence} ${track}`,
      [action, revision, track, at && ago(at), [sender, "wrap"], [outcome, "wrap"], [why, "wrap"], [back, "wrap"]],
    ];
  });
  drawTable("past", ["Action", "Revision", "Track", "When", "By", "Outcome", "Why", "To go back"], rows, "None.");
}

/** A deployment's tracks side by side, the steps that need a key, and its history. */
export async function readTracks(deployment: DeploymentRow): Promise<() => void> {
  const path = `deployments/${encodeURIComponent(deployment.name)}`;
  const canary = deployment.tracks?.find(({ track }) => track === "canary");
  const asked =
    canary &&
    counted.read(`${path}?figures=1&limit=1`, `${canary.revision} ${deployment.state}`).catch(() => undefined);
  const [{ history }, figures] = await Promise.all([past.read(`${path}/history`), asked]);
  return () => {
    drawTracks(deployment, canary && (figures?.tracks ?? []));
    drawSteps(deployment);
    drawPast(deployment, history);
  };
}
