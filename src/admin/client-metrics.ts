import { inSlices } from "../base/slices.ts";
import { emptyReply } from "../event/failure.ts";
import type { Reply } from "../event/types.ts";
import type { ClientList, ClientRow } from "../routing/client-list.ts";

function quoted(text: string): string {
  return `"${text
    .toWellFormed()
    .replace(/["\\]/g, "\\$&")
    .replace(/\p{Cc}/gu, " ")}"`;
}

function secondsOf(time: string | null): number | undefined {
  return time ? Date.parse(time) / 1000 : undefined;
}

function isThere({ state }: ClientRow): boolean {
  return state === "connected" || state === "draining";
}

function infoOf({ version, labels = {} }: ClientRow): string {
  // Two keys may differ only in what Prometheus does not allow.
  const own = new Map(Object.entries(labels).map(([key, value]) => [`label_${key.replace(/\W/g, "_")}`, value]));
  return [["version", version?.slice(0, 64) ?? ""], ...own]
    .map(([key, value = ""]) => `,${key}=${quoted(value)}`)
    .join("");
}

const SERIES: [
  name: string,
  help: string,
  value: (row: ClientRow) => number | undefined,
  more?: (row: ClientRow) => string,
][] = [
  ["connected", "1 while the client has a pipe to any server.", (row) => Number(isThere(row))],
  [
    "last_seen_timestamp_seconds",
    "When it was last connected.",
    (row) => (isThere(row) ? Math.floor(Date.now() / 1000) : secondsOf(row.lastSeen)),
  ],
  ["certificate_expiry_timestamp_seconds", "When its certificate expires.", (row) => secondsOf(row.certificateExpires)],
  ["pipe_bytes", "What has crossed its present pipe, both ways.", (row) => row.bytes],
  ["heartbeat_seconds", "The pause between its heartbeats, if it has chosen one.", (row) => row.heartbeatSeconds],
  ["duplicate", "1 while two live hosts have its name.", (row) => (row.duplicate ? 1 : undefined)],
  ["info", "Its version and its labels.", () => 1, infoOf],
];

/** `/_/metrics/clients`. The library would hold the node's thread for a large fleet. */
export async function clientMetrics({ clients, unanswered }: ClientList): Promise<Reply> {
  // A name that has two pipes, as after a renewal, has one series.
  const rows = new Map(
    clients.filter(({ state }) => state !== "revoked" && state !== "pending").map((row) => [row.name, row]),
  );
  const gauge = (name: string, help: string): string => `# HELP ${name} ${help}\n# TYPE ${name} gauge\n`;
  const silent = "restpipe_unanswered_servers";
  const pieces = [
    Buffer.from(
      `${gauge(silent, "Servers whose clients show as absent because they did not answer.")}${silent} ${unanswered.length}\n`,
    ),
  ];
  for (const [name, help, valueIn, more] of SERIES) {
    const lineOf = (row: ClientRow, value = valueIn(row)): string =>
      value === undefined ? "" : `restpipe_client_${name}{client=${quoted(row.name)}${more?.(row) ?? ""}} ${value}\n`;
    pieces.push(Buffer.from(gauge(`restpipe_client_${name}`, help)));
    for await (const slice of inSlices(rows.values()))
      pieces.push(Buffer.from(slice.map((row) => lineOf(row)).join("")));
  }
  return { ...emptyReply(200), contentType: "text/plain; version=0.0.4; charset=utf-8", body: Buffer.concat(pieces) };
}
