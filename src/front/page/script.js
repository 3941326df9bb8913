// Text from peers reaches the page only through textContent.
const POINTS = 60;
const ROWS = 200;
const CHART = { width: 360, height: 130, left: 40, top: 8, bottom: 18 };

const byId = (id) => document.getElementById(id);
const number = new Intl.NumberFormat("en", { maximumSignificantDigits: 3, notation: "compact" });
const sum = (values) => values.reduce((total, value) => total + value, 0);

// The token is kept in memory only. Anything stored could be read by another page of this origin.
let token = "";
let previous;
let roster;
let rosterAt = Number.NEGATIVE_INFINITY;
const samples = [];

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

function duration(ms) {
  const [size, unit] = [
    [86_400_000, "d"],
    [3_600_000, "h"],
    [60_000, "min"],
  ].find(([each]) => ms >= each) ?? [1000, "s"];
  return `${Math.max(0, Math.floor(ms / size))} ${unit}`;
}

const ago = (time) => `${duration(Date.now() - Date.parse(time))} ago`;

async function read(path) {
  const response = await fetch(path, {
    headers: token ? { "x-restpipe-token": token } : {},
    signal: AbortSignal.timeout(10_000),
  });
  if (!response.ok) throw Object.assign(new Error(response.statusText), { status: response.status });
  return response.json();
}

/** Interpolates within the histogram's bucket, as Prometheus does. */
function quantile(share, counts, bounds) {
  let rank = share * sum(counts);
  if (rank === 0) return undefined;
  for (const [index, count] of counts.entries()) {
    const low = bounds[index - 1] ?? 0;
    if (rank <= count) return low + (((bounds[index] ?? low) - low) * rank) / count;
    rank -= count;
  }
}

function sample(now, before) {
  const seconds = (now.uptimeMs - before.uptimeMs) / 1000;
  const grown = (pick) => ["sent", "received"].map((way) => pick(now.calls[way]) - pick(before.calls[way]));
  const counts = now.calls.sent.buckets.map((_, index) => sum(grown(({ buckets }) => buckets[index])));
  const [sent, received] = grown(({ buckets }) => sum(buckets)).map((count) => count / seconds);
  return {
    sent,
    received,
    median: quantile(0.5, counts, now.bucketsMs),
    p99: quantile(0.99, counts, now.bucketsMs),
    handler: sum(grown(({ outcomes }) => outcomes.threw + outcomes.no_handler)) / seconds,
    restpipe: sum(grown(({ outcomes }) => outcomes.refused)) / seconds,
  };
}

function drawChart(id, keys) {
  const { width, height, left, top, bottom } = CHART;
  const most = Math.max(1, ...samples.flatMap((each) => keys.map((key) => each[key] ?? 0)));
  const magnitude = 10 ** Math.floor(Math.log10(most));
  const ceiling = [1, 2, 4, 6, 10].map((step) => step * magnitude).find((each) => each >= most);
  const x = (index) => left + ((width - left - 2) * (POINTS - samples.length + index)) / (POINTS - 1);
  const y = (value) => height - bottom - ((height - bottom - top) * value) / ceiling;
  const caption = byId(id).firstElementChild;
  const svg = shape("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": caption.textContent });
  for (const value of [0, ceiling / 2, ceiling]) {
    svg.append(shape("line", { x1: left, x2: width, y1: y(value), y2: y(value) }));
    svg.append(shape("text", { x: left - 6, y: y(value) + 3, "text-anchor": "end" }, number.format(value)));
  }
  svg.append(
    shape("text", { x: left, y: height - 3 }, "1 min ago"),
    shape("text", { x: width, y: height - 3, "text-anchor": "end" }, "now"),
  );
  const legend = element("div", "", "legend");
  for (const [series, key] of keys.entries()) {
    const colour = ["first", "second"][series];
    // A second with no calls has no latency, and leaves a gap.
    const steps = samples.map((each, index) =>
      each[key] === undefined
        ? ""
        : `${samples[index - 1]?.[key] === undefined ? "M" : "L"}${x(index)},${y(each[key])}h0`,
    );
    svg.append(shape("path", { d: steps.join(""), class: colour }));
    const latest = samples.at(-1)?.[key];
    legend.append(element("span", `● ${key} ${latest === undefined ? "–" : number.format(latest)}`, colour));
  }
  byId(id).replaceChildren(caption, legend, svg);
}

/** A cell is text, or text and a class. */
function drawTable(id, head, rows, empty) {
  const line = (tag, cells) => {
    const row = element("tr");
    for (const cell of cells) {
      const [text, className] = [cell].flat();
      row.append(Object.assign(element(tag, text ?? "–", className), { title: text ?? "" }));
    }
    return row;
  };
  byId(id).replaceChildren(
    ...(rows.length ? [line("th", head), ...rows.map((cells) => line("td", cells))] : [line("th", [empty])]),
  );
}

function drawPeers(status) {
  const isServer = status.role === "server";
  const rows = isServer ? (roster?.clients ?? []) : [status.server].filter(Boolean);
  const clustered = rows.some(({ server }) => server);
  const cells = (row) => [
    row.name,
    [row.state, row.state],
    row.address,
    row.protocol,
    row.version,
    row.connectedSince ? ago(row.connectedSince) : row.lastSeen && `last seen ${ago(row.lastSeen)}`,
    row.roundTripMs === null ? null : `${number.format(row.roundTripMs)} ms`,
    row.inflight,
    [
      row.certificateExpires?.slice(0, 10),
      Date.parse(row.certificateExpires) - Date.now() < 30 * 86_400_000 ? "bad" : "",
    ],
    ...(clustered ? [row.server] : []),
  ];
  const head = [
    "Name",
    "State",
    "Address",
    "Protocol",
    "Version",
    "Connected",
    "Round trip",
    "In flight",
    "Certificate expires",
    ...(clustered ? ["Server"] : []),
  ];
  const none = byId("search").value
    ? "No client matches."
    : "No clients yet. Add one with: restpipe ca invite NAME --server HOST:PORT";
  drawTable("clients", head, rows.map(cells), isServer ? none : "Not connected.");
  byId("peers").textContent = isServer ? "Clients" : "Server";
  byId("search").hidden = !isServer;
  byId("shown").textContent =
    roster?.matched > rows.length ? `first ${rows.length} of ${roster.matched.toLocaleString("en")}` : "";
}

function draw(status) {
  const { calls, outbox, role } = status;
  const both = (pick) => pick(calls.sent) + pick(calls.received);
  const figures = [
    ...(roster
      ? [
          ["Connected", roster.connected],
          ["Absent", roster.absent],
        ]
      : []),
    ["Calls", both(({ buckets }) => sum(buckets))],
    ["Failures", both(({ buckets, outcomes }) => sum(buckets) - outcomes.ok)],
    ["In flight", both(({ inflight }) => inflight)],
    ["Deferred", outbox.depth, outbox.depth ? ` oldest ${duration(outbox.oldestSeconds * 1000)}` : ""],
  ];
  byId("figures").replaceChildren(
    ...figures.map(([label, value, note]) => {
      const card = element("div", "", "card");
      card.append(
        element("div", label, "muted"),
        element("strong", value.toLocaleString("en")),
        element("span", note, "muted"),
      );
      return card;
    }),
  );
  byId("identity").textContent = status.name === role ? role : `${role} ${status.name}`;
  byId("about").textContent = `version ${status.version}, up ${duration(status.uptimeMs)}`;
  const warnings = [
    ...(roster?.unanswered ?? []).map(
      (server) => `The server ${server} did not answer, so its clients show as absent.`,
    ),
    ...status.degraded,
  ];
  Object.assign(byId("warning"), { textContent: warnings.join(" ").trim(), hidden: !warnings.some(Boolean) });
  drawChart("rate", ["sent", "received"]);
  drawChart("latency", ["median", "p99"]);
  drawChart("errors", ["handler", "restpipe"]);
  drawPeers(status);
  const failure = (each) => [
    ago(each.time),
    `${each.direction === "sent" ? "to" : "from"} ${each.peer}`,
    each.call,
    [each.status, "bad"],
    each.message,
    each.id,
  ];
  drawTable(
    "failures",
    ["When", "Peer", "Call", "Status", "Message", "Event"],
    status.failures.toReversed().map(failure),
    "None.",
  );
}

function showHealth(text, good) {
  Object.assign(byId("health"), { textContent: text, className: `badge ${good ? "good" : "bad"}` });
}

async function readRoster() {
  const search = byId("search").value.trim();
  rosterAt = Number.POSITIVE_INFINITY;
  try {
    const answer = await read(`clients?${new URLSearchParams({ search, limit: ROWS })}`);
    if (search === byId("search").value.trim()) roster = answer;
    if (previous) draw(previous);
  } finally {
    rosterAt = performance.now();
  }
}

async function refresh() {
  try {
    const status = await read("status");
    // A lower uptime is a restart, after which the counters cannot be compared.
    if (previous && status.uptimeMs > previous.uptimeMs && samples.push(sample(status, previous)) > POINTS)
      samples.shift();
    previous = status;
    // The list costs the server in line with its clients, so a large one is read less often.
    if (status.role === "server" && performance.now() - rosterAt > 900 + (roster?.connected ?? 0) / 2)
      readRoster().catch(() => {});
    showHealth(status.healthy ? "healthy" : status.role === "client" ? "not connected" : "stopping", status.healthy);
    byId("login").hidden = true;
    byId("main").hidden = false;
    draw(status);
  } catch (error) {
    showHealth(error.status === 401 ? "locked" : "not answering", false);
    if (error.status === 401) {
      byId("login").hidden = false;
      byId("main").hidden = true;
      byId("wrong").textContent = token ? "That is not the token." : "";
      return byId("token").focus();
    }
  }
  setTimeout(refresh, 1000);
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  token = byId("token").value.replace(/[^!-~]/g, "");
  byId("login").hidden = true;
  refresh();
});
byId("search").addEventListener("input", () => readRoster().catch(() => {}));
refresh();
