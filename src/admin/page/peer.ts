import type { NodeStatus, PeerPast, PeerRow } from "./answers.ts";
import { drawChart } from "./charts.ts";
import { ago, byId, type Cell, compact, drawFigures, drawTable, duration, labelsOf, read, sum } from "./dom.ts";
import { drawOffers } from "./offers.ts";
import { drawFailures, sinceOf, stateOf } from "./overview.ts";

function bytes(count: number): string {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, count)) / 3));
  return `${compact.format(count / 1000 ** power)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

function drawHistory({ minutes, connections }: PeerPast, now: number): void {
  const total = (field: string): number => sum(minutes.map((each) => each[field] ?? 0));
  drawFigures("peer-figures", [
    ["Calls in the last hour", total("calls")],
    ["Errors", total("errors")],
    ["Mean latency", total("calls") ? `${compact.format(total("ms") / total("calls"))} ms` : "–"],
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
  drawChart("peer-latency", points, ["mean"]);
  drawChart("peer-bytes", points, ["received", "sent"]);
  const cells = ({ connectedAt, endedAt, address, reason }: PeerPast["connections"][number]): Cell[] => [
    ago(endedAt),
    duration(Date.parse(endedAt) - Date.parse(connectedAt)),
    address,
    [reason, "wrap"],
  ];
  drawTable(
    "connections",
    ["Ended", "Lasted", "Address", "Why"],
    connections.map(cells),
    "None has ended since this node started.",
  );
}

/** One client, or on a client its server. */
export async function drawPeer(status: NodeStatus, name: string, isCurrent: () => boolean): Promise<void> {
  const isServer = status.role === "server";
  const peer = await read<PeerRow>(isServer ? `clients/${encodeURIComponent(name)}` : "server").catch(
    (error): PeerRow => {
      if (error.status !== 403 && error.status !== 404) throw error;
      return { name, state: error.message, offers: [] };
    },
  );
  if (!isCurrent()) return;
  const [state, tone] = stateOf(peer);
  byId("peer-name").textContent = peer.name;
  Object.assign(byId("peer-state"), { textContent: state, className: `badge ${tone}` });
  byId("peer-facts").textContent = Object.entries(peer.facts ?? {})
    .map(([key, value]) => `@${key}=${value}`)
    .join(" · ");
  const entry = [peer.invite && `invite ${peer.invite}`, peer.fingerprint && `key ${peer.fingerprint}`];
  byId("peer-about").textContent = [
    peer.address,
    sinceOf(peer),
    peer.version,
    labelsOf(peer),
    ...entry,
    ...(peer.degraded ?? []),
  ]
    .filter(Boolean)
    .join(" · ");
  drawOffers(isServer ? `../client/${encodeURIComponent(name)}` : "../server", peer.offers);
  for (const part of document.querySelectorAll<HTMLElement>(".history")) part.hidden = !peer.history;
  if (!peer.history) return;
  drawHistory(peer.history, Date.parse(status.time));
  drawFailures(
    "peer-failures",
    status.failures.filter((each) => !isServer || each.peer === name),
  );
}
