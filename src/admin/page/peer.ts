import type { NodeStatus, PeerPast, PeerRow } from "./answers.ts";
import { drawChart } from "./charts.ts";
import { ago, byId, compact, drawFigures, duration, labelsOf, milliseconds, read, setText, sum } from "./dom.ts";
import { drawOffers } from "./offers.ts";
import { drawFailures, sinceOf, stateOf } from "./overview.ts";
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
  return () => drawPeer(peer, name, status);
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
  const entry = [peer.invite && `invite ${peer.invite}`, peer.fingerprint && `key ${peer.fingerprint}`];
  byId("peer-about").textContent = [
    peer.address,
    sinceOf(peer),
    peer.version,
    labelsOf(peer),
    ...entry,
    ...(peer.degraded ?? []),
    peer.warning,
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
