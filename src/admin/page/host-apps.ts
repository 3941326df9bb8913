import { buttonFor } from "./actions.ts";
import type { NodeStatus, PeerRow, Rollouts, SettingRow } from "./answers.ts";
import { appOf, causeOf, TONES } from "./deployments.ts";
import { ago, byId, link, may, maySeeDeployments, utc } from "./dom.ts";
import { Remembered } from "./requests.ts";
import { restartOf } from "./restart.ts";
import { drawTable, type KeyedRow } from "./table.ts";

/** The server works out every host of every deployment for this. */
const rollouts = new Remembered<Rollouts>(3000);
const sheets = new Map<string, Remembered<{ entries: SettingRow[] }>>();

function originOf({ to, beats = [] }: SettingRow): string {
  const words = (selector: string | null): string => (selector ? `--to ${selector}` : "every host");
  return `The entry for ${words(to)}${beats.length ? `, which beats that for ${beats.map(words).join(" and ")}` : ""}`;
}

async function settingsOf(app: string, host: string): Promise<KeyedRow[]> {
  const sheet = sheets.get(app) ?? new Remembered(3000);
  sheets.set(app, sheet);
  const { entries } = await sheet.read(`deployments/${app}/settings?client=${encodeURIComponent(host)}`);
  return entries.map((entry) => {
    const value: [string, string] = entry.secret ? ["a secret", "muted"] : [entry.value ?? "", "wrap"];
    return [`${app} ${entry.key}`, [[entry.key, "wrap"], value, app, [originOf(entry), "wrap"]]];
  });
}

function drawSchedules({ schedules = [] }: PeerRow): void {
  const rows = schedules.map(
    ({ method, deployment, cron, tz, last, next }): KeyedRow => [
      `${deployment} ${method}`,
      [
        [method, "wrap"],
        [
          last ? `${last.outcome}, ${ago(last.at)}` : "has not run",
          last && !/ok|running/.test(last.outcome) ? "bad" : "",
        ],
        deployment,
        [cron, tz].filter(Boolean).join(" "),
        next && utc(next),
        [last?.cause ?? "", "wide"],
      ],
    ],
  );
  byId("schedule-list").hidden = !rows.length;
  drawTable("schedules", ["Method", "Last run", "App", "Schedule", "Next (UTC)", "Cause"], rows, "");
}

/** A host's deployments with their health, its schedules, and its settings with the entry that gave each. */
export async function readHostApps(peer: PeerRow, status: NodeStatus): Promise<() => void> {
  const isMember = maySeeDeployments(status) && /connected|draining|absent/.test(peer.state);
  const { deployments = [], settings = [] } = isMember
    ? await rollouts.read(`deployments?client=${encodeURIComponent(peer.name)}`)
    : {};
  const own = [...deployments, ...settings].flatMap((rollout) => rollout.hosts.map((host) => ({ rollout, host })));
  const configured = settings.filter(({ hosts }) => hosts.length).map(({ name }) => appOf(name));
  const entries = (await Promise.all(configured.map((app) => settingsOf(app, peer.name)))).flat();
  return () => {
    const rows = own.map(({ rollout, host }): KeyedRow => {
      const { name } = rollout;
      const restarts =
        name === appOf(name) &&
        name !== "restpipe" &&
        peer.state === "connected" &&
        !!host.revision &&
        may(status, "deploy");
      return [
        name,
        [
          [link(name, `deployment/${name}`), "wrap"],
          [host.state, TONES[host.state]],
          host.version ?? host.revision,
          host.track,
          [causeOf(host, name, status), "wide"],
          restarts ? buttonFor(restartOf(rollout, peer.name)) : "",
        ],
      ];
    });
    byId("app-list").hidden = !rows.length;
    drawTable("apps", ["App", "State", "Runs", "Track", "Cause", ""], rows, "");
    drawSchedules(peer);
    byId("setting-list").hidden = !entries.length;
    drawTable("settings", ["Key", "Value", "App", "From"], entries, "");
  };
}
