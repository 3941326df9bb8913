import { progressOfDeployment } from "../../base/progress-words.ts";
import { type Action, drawActions } from "./actions.ts";
import type { DeploymentRow } from "./answers.ts";
import { ago, byId, link, linkTo, partOf, read, setText } from "./dom.ts";
import { drawTable, type KeyedRow } from "./table.ts";

const HOSTS = 200;
const TONES: Record<string, string> = { current: "good", failed: "bad", waiting: "first", absent: "muted" };

/** Green is for one that every host has. */
function toneOf({ state, counts }: DeploymentRow): string {
  if (state === "stopped" || counts.failed) return "bad";
  return state === "running" ? "first" : counts.absent || !counts.current ? "second" : "good";
}

function progressOf({ counts, trying }: DeploymentRow): string {
  const more = trying.length > 10 ? ` and ${trying.length - 10} more` : "";
  return progressOfDeployment(counts) + (trying.length ? `; trying on ${trying.slice(0, 10).join(", ")}${more}` : "");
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

export async function readDeployment(name: string): Promise<() => void> {
  const path = `deployments/${encodeURIComponent(name)}`;
  const query = new URLSearchParams({ limit: `${HOSTS}`, search: byId<HTMLInputElement>("host-search").value.trim() });
  const deployment = await read<DeploymentRow>(`${path}?${query}`);
  return () => {
    const { state, hosts, revision, to, key, deployedAt } = deployment;
    setText("work-name", name);
    setText("work-state", state, `badge ${toneOf(deployment)}`);
    setText("work-progress", progressOf(deployment));
    setText(
      "work-about",
      `revision ${revision} · to ${to} · deployed ${ago(deployedAt)} · signed with ${key} · to try failed hosts again, deploy it anew`,
    );
    setText("hosts-shown", partOf(hosts.length, deployment.matched));
    const resume: Action = [
      "Resume",
      "Go on with the hosts that have not tried it?",
      () => read(`${path}/resume`, "POST"),
    ];
    const question =
      name === "restpipe"
        ? "End the upgrade? Hosts keep the version that they have."
        : `Remove ${name} from every host?`;
    const remove: Action = ["Undeploy", question, () => read(path, "DELETE").then(() => location.assign("#/"))];
    drawActions(state === "stopped" ? [resume, remove] : [remove]);
    const rows = hosts.map(
      (host): KeyedRow => [
        host.client,
        [
          [linkTo(host.client), "wrap"],
          [host.state, TONES[host.state]],
          host.version ?? host.revision,
          [host.cause ?? "", "wide"],
        ],
      ],
    );
    drawTable("hosts", ["Client", "State", "Runs", "Cause"], rows, "No host matches.");
  };
}
