import type { CallTally, ChartPoint, FailedCall, JobRow, NodeStatus, PeerRow, Roster } from "./answers.ts";
import { drawChart } from "./charts.ts";
import type { Cell, Figure } from "./dom.ts";
import { ago, byId, compact, drawFigures, drawTable, duration, element, labelsOf, linkTo, read, sum } from "./dom.ts";

const ROWS = 200;
const slow = { roster: undefined as Roster | undefined, jobs: [] as JobRow[], readAt: Number.NEGATIVE_INFINITY };
const search = byId<HTMLInputElement>("search");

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
  Labels: labelsOf,
  Address: (row) => row.address,
  Connected: sinceOf,
  "Round trip": ({ roundTripMs }) => (typeof roundTripMs !== "number" ? null : `${compact.format(roundTripMs)} ms`),
  "In flight": (row) => row.inflight,
  Protocol: (row) => row.protocol,
  Version: (row) => row.version,
  "Certificate expires": ({ certificateExpires: time }) => [
    time?.slice(0, 10),
    Date.parse(time ?? "") - Date.now() < 30 * 86_400_000 ? "bad" : "",
  ],
  Server: (row) => row.server,
  Invite: (row) => row.invite,
  Key: (row) => row.fingerprint,
};

function drawPeers(status: NodeStatus): void {
  const isServer = status.role === "server";
  const { roster } = slow;
  const rows = isServer ? (roster?.clients ?? []) : [status.server ?? []].flat();
  const columns = Object.entries(PEER_COLUMNS).filter(
    ([name, cell]) => !["Labels", "Server", "Invite", "Key"].includes(name) || rows.some(cell),
  );
  const none = search.value
    ? "No client matches."
    : "No clients yet. Add one with: restpipe ca invite NAME --server HOST:PORT";
  drawTable(
    "clients",
    ["Name", ...columns.map(([name]) => name)],
    rows.map((row) => [linkTo(row.name), ...columns.map(([, cell]) => cell(row))]),
    isServer ? none : "Not connected.",
  );
  byId("peers").textContent = isServer ? "Clients" : "Server";
  search.hidden = !isServer;
  byId("shown").textContent =
    roster && roster.matched > rows.length ? `first ${rows.length} of ${roster.matched.toLocaleString("en")}` : "";
}

function drawJobs(): void {
  const rows = slow.jobs.flatMap(
    ({ id, state, target, call, acceptedAt, counts, failures, firstFailures }): Cell[][] => {
      const all = sum(Object.values(counts));
      const over = all - counts.queued - counts.delivering;
      const progress = element(
        "span",
        ` ${over} of ${all}${counts.delivering ? `, ${counts.delivering} running` : ""}`,
      );
      progress.prepend(Object.assign(element("progress"), { max: all, value: over }));
      const tone = { running: "first", done: failures ? "" : "good", stopped: "bad" }[state];
      return [
        [
          ago(acceptedAt),
          target,
          call,
          [state, tone],
          progress,
          [`${failures} failed`, failures ? "bad" : "muted"],
          [id, "muted"],
        ],
        ...firstFailures.map(({ client, event, message }): Cell[] => [
          "",
          linkTo(client),
          "",
          "",
          "",
          [message, "bad"],
          [event, "muted"],
        ]),
      ];
    },
  );
  byId("job-list").hidden = !rows.length;
  drawTable("jobs", ["Accepted", "Target", "Call", "State", "Progress", "Failures", "Id"], rows, "");
}

export function drawFailures(id: string, failures: FailedCall[]): void {
  const cells = ({ time, direction, peer, call, status, message, id: event }: FailedCall): Cell[] => [
    ago(time),
    `${direction === "sent" ? "to" : "from"} ${peer}`,
    call,
    [status, "bad"],
    message,
    [event, "muted"],
  ];
  drawTable(id, ["When", "Peer", "Call", "Status", "Message", "Event"], failures.toReversed().map(cells), "None.");
}

/** The lists cost the node in line with its clients, so large ones are read less often. */
export async function readLists(status: NodeStatus, now = false): Promise<void> {
  if (!now && performance.now() - slow.readAt < 900 + ((slow.roster?.connected ?? 0) + (slow.roster?.absent ?? 0)) / 2)
    return;
  const typed = search.value.trim();
  slow.readAt = Number.POSITIVE_INFINITY;
  try {
    const roster =
      status.role === "server"
        ? await read<Roster>(`clients?${new URLSearchParams({ search: typed, limit: `${ROWS}` })}`)
        : undefined;
    if (typed === search.value.trim()) slow.roster = roster;
    drawPeers(status);
    if (!now) slow.jobs = (await read<{ jobs: JobRow[] }>("jobs?limit=5").catch(() => ({ jobs: [] }))).jobs;
    drawJobs();
  } finally {
    slow.readAt = performance.now();
  }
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
  const ofClients: Figure[] | undefined = roster && [
    ["Connected", roster.connected],
    ["Absent", roster.absent - roster.invited],
    ["Invited", roster.invited],
    ...(roster.pending ? [["Wait for approval", roster.pending] as Figure] : []),
  ];
  const ofCalls: Figure[] | undefined = calls && [
    ["Calls", both(({ buckets }) => sum(buckets))],
    ["Failures", both(({ buckets, outcomes }) => sum(buckets) - outcomes.ok)],
    ["In flight", both(({ inflight }) => inflight)],
    ["Deferred", outbox.depth, outbox.depth ? ` oldest ${duration(outbox.oldestSeconds * 1000)}` : ""],
  ];
  drawFigures("figures", [...(ofClients ?? []), ...(ofCalls ?? [])]);
  for (const id of ["charts", "failure-list"]) byId(id).hidden = !calls;
  if (!calls) return;
  drawFailures("failures", status.failures);
  const { minute, hour } = await read<Record<"minute" | "hour", ChartPoint[]>>("history");
  const points =
    byId<HTMLSelectElement>("span").value === "hour" && hour.length > 6 ? [...hour, ...minute.slice(-1)] : minute;
  drawChart("rate", points, ["sent", "received"]);
  drawChart("latency", points, ["median", "p99"]);
  drawChart("errors", points, ["handler", "restpipe"]);
}
