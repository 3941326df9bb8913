import { drawChart } from "./charts.js";
import { ago, byId, compact, drawFigures, drawTable, duration, element, labelsOf, linkTo, read, sum } from "./dom.js";

const ROWS = 200;
const slow = { roster: undefined, jobs: [], readAt: Number.NEGATIVE_INFINITY };

export function stateOf({ state, invitedUntil }) {
  if (!invitedUntil) return [state, state];
  return Date.parse(invitedUntil) > Date.now() ? ["invited", "second"] : ["invite expired", "bad"];
}

export function sinceOf({ connectedSince, lastSeen, invitedUntil }) {
  if (invitedUntil)
    return Date.parse(invitedUntil) > Date.now()
      ? `token good for ${duration(Date.parse(invitedUntil) - Date.now())}`
      : null;
  return connectedSince ? ago(connectedSince) : lastSeen && `last seen ${ago(lastSeen)}`;
}

const PEER_COLUMNS = {
  State: stateOf,
  Labels: labelsOf,
  Address: (row) => row.address,
  Connected: sinceOf,
  "Round trip": ({ roundTripMs }) => (roundTripMs === null ? null : `${compact.format(roundTripMs)} ms`),
  "In flight": (row) => row.inflight,
  Protocol: (row) => row.protocol,
  Version: (row) => row.version,
  "Certificate expires": ({ certificateExpires: time }) => [
    time?.slice(0, 10),
    Date.parse(time) - Date.now() < 30 * 86_400_000 ? "bad" : "",
  ],
  Server: (row) => row.server,
};

function drawPeers(status) {
  const isServer = status.role === "server";
  const { roster } = slow;
  const rows = isServer ? (roster?.clients ?? []) : [status.server].filter(Boolean);
  const columns = Object.entries(PEER_COLUMNS).filter(
    ([name, cell]) => !["Labels", "Server"].includes(name) || rows.some(cell),
  );
  const none = byId("search").value
    ? "No client matches."
    : "No clients yet. Add one with: restpipe ca invite NAME --server HOST:PORT";
  drawTable(
    "clients",
    ["Name", ...columns.map(([name]) => name)],
    rows.map((row) => [linkTo(row.name), ...columns.map(([, cell]) => cell(row))]),
    isServer ? none : "Not connected.",
  );
  byId("peers").textContent = isServer ? "Clients" : "Server";
  byId("search").hidden = !isServer;
  byId("shown").textContent =
    roster?.matched > rows.length ? `first ${rows.length} of ${roster.matched.toLocaleString("en")}` : "";
}

function drawJobs() {
  const rows = slow.jobs.flatMap(({ id, state, target, call, acceptedAt, counts, failures, firstFailures }) => {
    const all = sum(Object.values(counts));
    const over = all - counts.queued - counts.delivering;
    const progress = element("span", ` ${over} of ${all}${counts.delivering ? `, ${counts.delivering} running` : ""}`);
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
      ...firstFailures.map(({ client, event, message }) => [
        "",
        linkTo(client),
        "",
        "",
        "",
        [message, "bad"],
        [event, "muted"],
      ]),
    ];
  });
  byId("job-list").hidden = !rows.length;
  drawTable("jobs", ["Accepted", "Target", "Call", "State", "Progress", "Failures", "Id"], rows, "");
}

export function drawFailures(id, failures) {
  const cells = ({ time, direction, peer, call, status, message, id: event }) => [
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
export async function readLists(status, now = false) {
  if (!now && performance.now() - slow.readAt < 900 + ((slow.roster?.connected ?? 0) + (slow.roster?.absent ?? 0)) / 2)
    return;
  const search = byId("search").value.trim();
  slow.readAt = Number.POSITIVE_INFINITY;
  try {
    const roster =
      status.role === "server" ? await read(`clients?${new URLSearchParams({ search, limit: ROWS })}`) : undefined;
    if (search === byId("search").value.trim()) slow.roster = roster;
    drawPeers(status);
    if (!now) slow.jobs = (await read("jobs?limit=5").catch(() => ({ jobs: [] }))).jobs;
    drawJobs();
  } finally {
    slow.readAt = performance.now();
  }
}

export function warningsOf(status) {
  const silent = (slow.roster?.unanswered ?? []).map(
    (server) => `The server ${server} did not answer, so its clients show as absent.`,
  );
  return [...silent, ...(status.degraded ?? [])];
}

/** A scoped token's status has no figures. */
export async function drawOverview(status) {
  const { calls, outbox } = status;
  const { roster } = slow;
  const both = (pick) => pick(calls.sent) + pick(calls.received);
  const ofClients = roster && [
    ["Connected", roster.connected],
    ["Absent", roster.absent - roster.invited],
    ["Invited", roster.invited],
  ];
  const ofCalls = calls && [
    ["Calls", both(({ buckets }) => sum(buckets))],
    ["Failures", both(({ buckets, outcomes }) => sum(buckets) - outcomes.ok)],
    ["In flight", both(({ inflight }) => inflight)],
    ["Deferred", outbox.depth, outbox.depth ? ` oldest ${duration(outbox.oldestSeconds * 1000)}` : ""],
  ];
  drawFigures("figures", [...(ofClients ?? []), ...(ofCalls ?? [])]);
  for (const id of ["charts", "failure-list"]) byId(id).hidden = !calls;
  if (!calls) return;
  drawFailures("failures", status.failures);
  const { minute, hour } = await read("history");
  const points = byId("span").value === "hour" && hour.length > 6 ? [...hour, ...minute.slice(-1)] : minute;
  drawChart("rate", points, ["sent", "received"]);
  drawChart("latency", points, ["median", "p99"]);
  drawChart("errors", points, ["handler", "restpipe"]);
}
