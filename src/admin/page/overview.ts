import { filter } from "./address.ts";
import type { CallTally, ChartPoint, FailedCall, NodeStatus, PeerRow, Rollouts, Roster } from "./answers.ts";
import { drawChart } from "./charts.ts";
import { drawDeployments } from "./deployments.ts";
import {
  ago,
  byId,
  drawFigures,
  duration,
  type Figure,
  labelsOf,
  linkTo,
  may,
  maySeeDeployments,
  milliseconds,
  partOf,
  setText,
  sum,
} from "./dom.ts";
import { drawJobs, readJobs } from "./jobs.ts";
import { drawPending } from "./pending.ts";
import { read } from "./requests.ts";
import { type Cell, drawTable, type KeyedRow } from "./table.ts";

const ROWS = 200;
const slow = { roster: undefined as Roster | undefined, readAt: Number.NEGATIVE_INFINITY };

export function stateOf({ state, invitedUntil, degraded, duplicate }: PeerRow): [text: string, tone: string] {
  if (duplicate) return ["duplicate name", "bad"];
  if (state === "pending") return ["waits for approval", "second"];
  if (degraded) return ["degraded", "bad"];
  if (!invitedUntil) return [state, state];
  return Date.parse(invitedUntil) > Date.now() ? ["invited", "second"] : ["invite expired", "bad"];
}

export function sinceOf({ connectedSince, lastSeen, invitedUntil }: PeerRow): string | null | undefined {
  if (invitedUntil)
    return Date.parse(invitedUntil) > Date.now()
      ? `token good for ${duration(Date.parse(invitedUntil) - Date.now())}`
      : null;
  return connectedSince ? ago(connectedSince) : lastSeen && `last seen ${ago(lastSeen)}`;
}

const PEER_COLUMNS: Record<string, (row: PeerRow) => Cell> = {
  State: stateOf,
  Labels: (row) => labelsOf(row) && [labelsOf(row), "wrap"],
  Address: (row) => [row.address, "wrap minor"],
  Since: (row) => [sinceOf(row), "wrap"],
  "Round trip": ({ roundTripMs }) => [typeof roundTripMs !== "number" ? null : milliseconds(roundTripMs), "minor"],
  "In flight": (row) => [row.inflight, "minor"],
  Protocol: (row) => [row.protocol, "minor"],
  Version: (row) => [row.version, "wrap"],
  "Certificate expires": ({ certificateExpires: time }) => [
    time?.slice(0, 10),
    Date.parse(time ?? "") - Date.now() < 30 * 86_400_000 ? "bad" : "minor",
  ],
  Server: (row) => row.server && [row.server, "wrap minor"],
  Invite: (row) => row.invite && [row.invite, "minor"],
};

function drawPeers(status: NodeStatus): void {
  const isServer = status.role === "server";
  const { roster } = slow;
  const rows = isServer ? (roster?.clients ?? []) : [status.server ?? []].flat();
  const columns = Object.entries(PEER_COLUMNS).filter(
    ([name, cell]) => !["Labels", "Server", "Invite"].includes(name) || rows.some(cell),
  );
  const none = filter("search")
    ? "No client matches."
    : status.token && !may(status, "read")
      ? "This token may call no client."
      : "No clients yet. Add one with: restpipe ca invite NAME --server HOST:PORT";
  drawTable(
    "clients",
    ["Name", ...columns.map(([name]) => name)],
    rows.map((row) => [row.name, [[linkTo(row.name), "wrap"], ...columns.map(([, cell]) => cell(row))]]),
    isServer ? none : `Not connected. ${status.notConnected ?? ""}`,
  );
  byId("peers").textContent = isServer ? "Clients" : "Server";
  byId("search").hidden = !isServer;
  const widened = roster?.widened?.join(" ");
  setText("widened", widened ? `No client has ${widened.replaceAll(/\*( |$)/g, "$1")}, so this shows ${widened}.` : "");
  setText("shown", partOf(rows.length, roster?.matched));
}

export function drawFailures(id: string, failures: FailedCall[]): void {
  const cells = ({ time, direction, peer, call, status, message, id: event }: FailedCall): KeyedRow => [
    `${event} ${peer}`,
    [
      ago(time),
      [`${direction === "sent" ? "to" : "from"} ${peer}`, "wrap"],
      [call, "wrap"],
      [status, "bad"],
      [message, "wide"],
      [event, "muted id"],
    ],
  ];
  drawTable(id, ["When", "Peer", "Call", "Status", "Message", "Event"], failures.toReversed().map(cells), "None.");
}

/** The lists cost the node in line with its clients, so large ones are read less often. */
export async function readLists(status: NodeStatus, now = false): Promise<void> {
  if (!now && performance.now() - slow.readAt < 900 + ((slow.roster?.connected ?? 0) + (slow.roster?.absent ?? 0)) / 2)
    return;
  const typed = filter("search");
  slow.readAt = Number.POSITIVE_INFINITY;
  try {
    const roster =
      status.role === "server"
        ? await read<Roster>(`clients?${new URLSearchParams({ search: typed, limit: `${ROWS}` })}`)
        : undefined;
    if (typed === filter("search")) slow.roster = roster;
    drawPeers(status);
    if (now) return;
    const waiting = roster?.pending ? (await read<Roster>("clients?search=pending&limit=500")).clients : [];
    drawPending(
      waiting.filter(({ state }) => state === "pending"),
      status,
    );
    const jobs = await readJobs(5).catch(() => []);
    byId("job-list").hidden = !jobs.length;
    drawJobs("jobs", jobs);
    const { deployments = [], settings = [] } = maySeeDeployments(status)
      ? await read<Rollouts>("deployments?limit=1")
      : {};
    drawDeployments([...deployments, ...settings]);
  } finally {
    slow.readAt = performance.now();
  }
}

/** The next drawing reads them anew. */
export function expireLists(): void {
  slow.readAt = Number.NEGATIVE_INFINITY;
}

export function warningsOf(status: NodeStatus): string[] {
  const silent = (slow.roster?.unanswered ?? []).map(
    (server) => `The server ${server} did not answer, so its clients show as absent.`,
  );
  const duplicates = new Set(slow.roster?.clients.flatMap(({ duplicate, warning }) => (duplicate && warning) || []));
  return [...silent, ...duplicates, ...(status.degraded ?? [])];
}

/** A scoped token's status has no figures. */
export async function drawOverview(status: NodeStatus): Promise<void> {
  const { calls, outbox } = status;
  const { roster } = slow;
  const both = (pick: (tally: CallTally) => number): number => sum(Object.values(calls ?? {}).map(pick));
  const seesNone = status.token && !may(status, "read") && !roster?.connected && !roster?.absent;
  const ofClients: Figure[] | undefined = roster && [
    ["Connected", roster.connected],
    ["Absent", roster.absent - roster.invited],
    ["Invited", roster.invited],
    ...(roster.pending ? [["To approve", roster.pending] as Figure] : []),
  ];
  const ofCalls: Figure[] | undefined = calls && [
    ["Calls", both(({ buckets }) => sum(buckets))],
    ["Failures", both(({ buckets, outcomes }) => sum(buckets) - outcomes.ok)],
    ["In flight", both(({ inflight }) => inflight)],
    ["Deferred", outbox.depth, outbox.depth ? ` oldest ${duration(outbox.oldestSeconds * 1000)}` : ""],
  ];
  drawFigures("figures", [...((!seesNone && ofClients) || []), ...(ofCalls ?? [])]);
  for (const id of ["charts", "failure-list"]) byId(id).hidden = !calls;
  if (!calls) return;
  drawFailures("failures", status.failures ?? []);
  const { minute, hour } = await read<Record<"minute" | "hour", ChartPoint[]>>("history");
  const points = filter("span") !== "minute" && hour.length > 6 ? [...hour, ...minute.slice(-1)] : minute;
  drawChart("rate", points, ["sent", "received"]);
  drawChart("latency", points, ["median", "p99"], milliseconds);
  drawChart("errors", points, ["handler", "restpipe"]);
}
