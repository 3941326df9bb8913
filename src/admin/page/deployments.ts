import { progressOfDeployment } from "../../base/progress-words.ts";
import { type Action, drawActions } from "./actions.ts";
import { queryOf } from "./address.ts";
import type { DeploymentRow, HostRow, NodeStatus } from "./answers.ts";
import { aFewOf, ago, byId, element, link, linkTo, may, partOf, setText, visible } from "./dom.ts";
import { read } from "./requests.ts";
import { restartOf } from "./restart.ts";
import { drawTable, type KeyedRow } from "./table.ts";
import { readTracks } from "./tracks.ts";

const HOSTS = 200;
/** The log goes on for this long after a failure. */
const AFTERMATH_MS = 10_000;
export const TONES: Record<string, string> = { current: "good", failed: "bad", waiting: "first", absent: "muted" };

/** Green is for one that every host has. */
function toneOf({ state, counts }: DeploymentRow): string {
  if (state === "stopped" || counts.failed) return "bad";
  return state === "running" ? "first" : counts.absent || !counts.current ? "second" : "good";
}

function progressOf({ counts, trying }: DeploymentRow): string {
  return progressOfDeployment(counts) + (trying.length ? `; trying on ${aFewOf(trying)}` : "");
}

/** The deployment that a rollout belongs to, whether that is of its code or of its settings. */
export const appOf = (rollout: string): string => rollout.replace(/\.settings$/, "");

/** A host's cause, with the way to what it logged at that time. */
export function causeOf(
  { client, cause, state, failedAt }: HostRow,
  rollout: string,
  status: NodeStatus,
): HTMLElement | string {
  if (!(failedAt || state === "failed") || !may(status, "logs")) return cause ?? "";
  const filters = new URLSearchParams({
    ...(appOf(rollout) !== "restpipe" && { deployment: appOf(rollout) }),
    ...(failedAt && { until: new Date(Date.parse(failedAt) + AFTERMATH_MS).toISOString() }),
  });
  const cell = element("div", `${visible(cause ?? "")} `);
  cell.append(link("Its log", `log/${encodeURIComponent(client)}?${filters}`));
  return cell;
}

export function drawDeployments(deployments: DeploymentRow[]): void {
  const rows = deployments.map(
    (each): KeyedRow => [
      each.name,
      [
        [link(each.name, `deployment/${each.name}`), "wrap"],
        [each.state, toneOf(each)],
        [progressOf(each), "wide"],
        [each.to, "wrap"],
        each.revision,
        ago(each.deployedAt),
      ],
    ],
  );
  byId("deployment-list").hidden = !rows.length;
  drawTable("deployments", ["Name", "State", "Hosts", "To", "Revision", "Deployed"], rows, "");
}

function actionsOn(deployment: DeploymentRow): Action[] {
  const { name, state, to, revision } = deployment;
  const path = `deployments/${encodeURIComponent(name)}`;
  const resume: Action = [
    "Resume",
    `Go on with the hosts in ${to} that have not tried the revision ${revision} of ${name}?`,
    () => read(`${path}/resume`, "POST").then(() => undefined),
  ];
  const question =
    name === "restpipe"
      ? "End the upgrade? Hosts keep the version that they have."
      : `Remove ${name} from every host in ${to}? Its process ends there, and on an absent host when that is back. Its data stays.`;
  const remove: Action = ["Undeploy", question, () => read(path, "DELETE").then(() => void location.assign("#/"))];
  const isCode = name === appOf(name);
  return [
    ...(state === "stopped" ? [resume] : []),
    ...(isCode && name !== "restpipe" ? [restartOf(deployment)] : []),
    ...(isCode ? [remove] : []),
  ];
}

export async function readDeployment(name: string, status: NodeStatus): Promise<() => void> {
  const query = queryOf(["search", "track"], { limit: `${HOSTS}` });
  const deployment = await read<DeploymentRow>(`deployments/${encodeURIComponent(name)}?${query}`);
  const drawTracks = deployment.tracks && (await readTracks(deployment));
  return () => {
    const { state, hosts, revision, to, key, deployedAt, tracks = [] } = deployment;
    setText("work-name", name);
    setText("work-state", state, `badge ${toneOf(deployment)}`);
    setText("work-progress", progressOf(deployment));
    setText("work-about", `revision ${revision} · to ${to} · deployed ${ago(deployedAt)} · signed with ${key}`);
    setText("hosts-shown", partOf(hosts.length, deployment.matched));
    drawActions("actions", may(status, "deploy") ? actionsOn(deployment) : []);
    for (const part of document.querySelectorAll<HTMLElement>(".of-deployment")) part.hidden = !drawTracks;
    byId("host-track").hidden = tracks.length < 2 && !query.get("track");
    drawTracks?.();
    const rows = hosts.map(
      (host): KeyedRow => [
        host.client,
        [
          [linkTo(host.client), "wrap"],
          [host.state, TONES[host.state]],
          host.version ?? host.revision,
          ...(drawTracks ? [host.track] : []),
          [causeOf(host, name, status), "wide"],
        ],
      ],
    );
    drawTable(
      "hosts",
      ["Client", "State", "Runs", ...(drawTracks ? ["Track"] : []), "Cause"],
      rows,
      "No host matches.",
    );
  };
}
