import type { NodeStatus, PeerPast, PeerRow } from "./answers.ts";
import { drawChart } from "./charts.ts";
import {
  ago,
  byId,
  compact,
  drawFigures,
  duration,
  labelsOf,
  link,
  may,
  milliseconds,
  setChildren,
  setText,
  sum,
  utc,
} from "./dom.ts";
import { drawHostAdmin } from "./host-admin.ts";
import { readHostApps } from "./host-apps.ts";
import { drawOffers } from "./offers.ts";
import { drawFailures, sinceOf, stateOf } from "./overview.ts";
import { read } from "./requests.ts";
import { drawTable, type KeyedRow } from "./table.ts";

function bytes(count: number): string {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, count)) / 3));
  return `${compact.format(count / 1000 ** power)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

function drawHistory({ minutes, connections }: PeerPast, now: number): void {
  const total = (field: string): number => sum(minutes.map((each) => each[field] ?? 0));
  drawFigures("peer-figures", [
    ["Calls in the last hour", total("calls")],
    ["Errors", total("errors")],
    ["Mean latency", total("calls") ? milliseconds(total("ms") / total("calls")) : "–"],
    ["Received", bytes(total("bytesIn"))],
    ["Sent", bytes(total("bytesOut"))],
  ]);
  const last = Math.max(Math.floor(now / 60_000) * 60_000, minutes.at(-1)?.time ?? 0);
  const points = Array.from({ length: 60 }, (_, at) => {
    const time = last - (59 - at) * 60_000;
    const {
      calls = 0,
      errors = 0,
      ms = 0,
      bytesIn = 0,
      bytesOut = 0,
    } = minutes.find((each) => each.time === time) ?? { time };
    return {
      time,
      calls,
      errors,
      mean: calls ? ms / calls : undefined,
      received: bytesIn / 1000,
      sent: bytesOut / 1000,
    };
  });
  drawChart("peer-calls", points, ["calls", "errors"]);
  drawChart("peer-latency", points, ["mean"], milliseconds);
  drawChart("peer-bytes", points, ["received", "sent"]);
  const cells = ({ connectedAt, endedAt, address, reason }: PeerPast["connections"][number]): KeyedRow => [
    endedAt,
    [ago(endedAt), duration(Date.parse(endedAt) - Date.parse(connectedAt)), address, [reason, "wide"]],
  ];
  drawTable(
    "connections",
    ["Ended", "Lasted", "Address", "Why"],
    connections.map(cells),
    "None has ended since this node started.",
  );
}

/** One client, or on a client its server. */
export async function readPeer(name: string, status: NodeStatus): Promise<() => void> {
  const isServer = status.role === "server";
  const peer = await read<PeerRow>(isServer ? `clients/${encodeURIComponent(name)}` : "server").catch(
    (error): PeerRow => {
      if (error.status !== 403 && error.status !== 404) throw error;
      return { name, state: error.message, offers: [] };
    },
  );
  const drawApps = await readHostApps(peer, status);
  return () => {
    drawPeer(peer, name, status);
    drawApps();
    drawHostAdmin(peer, status);
  };
}

function drawIdentity({
  certificateExpires: expires,
  invite,
  fingerprint,
  bytes: carried,
  heartbeatSeconds,
}: PeerRow): void {
  const isNearEnd = Date.parse(expires ?? "") - Date.now() < 30 * 86_400_000;
  const all: [string, string | null | undefined, string?][] = [
    ["Certificate expires (UTC)", expires && utc(expires), isNearEnd ? "bad" : ""],
    ["Invite", invite],
    ["Key", fingerprint],
    ["Carried by this pipe", carried === undefined ? null : bytes(carried)],
    ["Heartbeat", heartbeatSeconds ? `${heartbeatSeconds} s` : null],
  ];
  const rows = all
    .filter(([, value]) => value)
    .map(([what, value, tone]): KeyedRow => [what, [what, [value, `wrap ${tone ?? ""}`]]]);
  byId("identity-list").hidden = !rows.length;
  drawTable("peer-identity", ["What", "Value"], rows, "");
}

function drawPeer(peer: PeerRow, name: string, status: NodeStatus): void {
  const isServer = status.role === "server";
  const [state, tone] = stateOf(peer);
  setText("peer-name", peer.name);
  Object.assign(byId("peer-state"), { textContent: state, className: `badge ${tone}` });
  const facts = Object.entries(peer.facts ?? {});
  byId("fact-list").hidden = !facts.length;
  drawTable(
    "peer-facts",
    ["Fact", "Value"],
    facts.map(([key, value]) => [key, [`@${key}`, [value, "wrap"]]]),
    "",
  );
  drawIdentity(peer);
  const about = [peer.address, sinceOf(peer), peer.version, labelsOf(peer), ...(peer.degraded ?? []), peer.warning];
  setText("peer-about", about.filter(Boolean).join(" · "));
  const hasLog = may(status, "logs") && /connected|draining|absent/.test(peer.state);
  const toTrail = may(status, "audit") ? [link("Audit", `audit?client=${encodeURIComponent(name)}`)] : [];
  setChildren("peer-links", [...(hasLog ? [link("Log", `log/${encodeURIComponent(name)}`)] : []), ...toTrail]);
  drawOffers(isServer ? `../client/${encodeURIComponent(name)}` : "../server", peer);
  for (const part of document.querySelectorAll<HTMLElement>(".history")) part.hidden = !peer.history;
  if (!peer.history) return;
  drawHistory(peer.history, status.time ? Date.parse(status.time) : Date.now());
  byId("peer-failure-list").hidden = !status.failures;
  drawFailures("peer-failures", status.failures?.filter((each) => !isServer || each.peer === name) ?? []);
}
