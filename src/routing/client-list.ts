import type { Labels } from "../base/selector.ts";
import { formatLabels, looksLikeSelector, parseSelector } from "../base/selector.ts";
import { isoTime } from "../base/time.ts";
import { jsonReply } from "../event/failure.ts";
import { readOnly } from "../event/route-table.ts";
import type { Route } from "../event/types.ts";
import type { Pipe } from "../pipe/pipe.ts";
import { expiryWarning } from "../pipe/protocol1/expiry.ts";
import type { KnownNames } from "./known-names.ts";
import { NO_ANSWERS, type OtherServers } from "./other-servers.ts";
import type { PipeTable } from "./pipe-table.ts";
import { selectorOf, selects } from "./selection.ts";

/** A row of `/_/clients`: one pipe, or one known client that has none. Times are ISO 8601. */
export interface ClientRow {
  name: string;
  state: "connected" | "draining" | "absent" | "revoked";
  address: string | null;
  protocol: number | null;
  version: string | null;
  connectedSince: string | null;
  lastSeen: string | null;
  roundTripMs: number | null;
  inflight: number;
  certificateExpires: string | null;
  /** On a server. */
  labels?: Labels;
  /** What the operator must see to. */
  warning?: string;
  /** In a cluster, the server that holds the pipe. */
  server?: string;
}

export interface ClientList {
  clients: ClientRow[];
  /** Of all rows, whatever the filter. */
  connected: number;
  absent: number;
  /** Rows that passed the filter, before the limit. */
  matched: number;
  unanswered: readonly string[];
}

export function rowOf(pipe: Pipe): ClientRow {
  return {
    name: pipe.peer.name,
    state: pipe.state === "open" ? "connected" : "draining",
    address: pipe.peer.address,
    protocol: pipe.protocol,
    version: pipe.peerVersion || null,
    connectedSince: isoTime(pipe.since),
    lastSeen: null,
    roundTripMs: pipe.roundTripMs === undefined ? null : Number(pipe.roundTripMs.toFixed(2)),
    inflight: pipe.inflight,
    certificateExpires: isoTime(pipe.certificate?.expires),
    warning: expiryWarning(pipe),
  };
}

/** A state, a selector, or part of a name, an address or a label. */
function searchFor(text: string): (row: ClientRow) => boolean {
  const selector = looksLikeSelector(text) ? parseSelector(text) : undefined;
  if (typeof selector === "object") return ({ name, labels = {} }) => name === text || selector.matches(name, labels);
  return ({ name, address, state, labels = {} }) =>
    name.includes(text) || address?.includes(text) || state === text || formatLabels(labels).includes(text);
}

/** Takes `clients` (a selector), `search` and `limit` from the query. Throws `Refused`. */
async function listClients(
  pipes: PipeTable,
  known: KnownNames,
  query: URLSearchParams,
  cluster?: OtherServers,
): Promise<ClientList> {
  const selector = selectorOf(query.get("clients") || "*");
  const { answers, unanswered } = (await cluster?.gather<ClientRow[]>("pipes", null)) ?? NO_ANSWERS;
  const rows = [
    ...Array.from(pipes.all, (pipe): ClientRow => ({ ...rowOf(pipe), server: cluster?.label })),
    ...answers.flatMap(({ server, value }) => value.map((row) => ({ ...row, server }))),
  ];
  const connected = rows.length;
  const present = new Set(rows.map(({ name }) => name));
  for (const entry of known.all()) {
    if (entry.role !== "client" || present.has(entry.name)) continue;
    const idle = { protocol: null, version: null, connectedSince: null, roundTripMs: null, inflight: 0 };
    const state = entry.revoked ? "revoked" : "absent";
    rows.push({
      name: entry.name,
      state,
      address: entry.address,
      ...idle,
      lastSeen: isoTime(entry.lastSeen),
      certificateExpires: isoTime(entry.expires),
    });
  }
  for (const row of rows) row.labels = known.labels.of(row.name);
  const found = searchFor(query.get("search")?.toLowerCase() ?? "");
  const matching = rows.filter((row) => selects(selector, row.name, known) && found(row));
  matching.sort((a, b) => (a.name === b.name ? 0 : a.name < b.name ? -1 : 1));
  const clients = matching.slice(0, Number(query.get("limit")) || undefined);
  return { clients, connected, absent: rows.length - connected, matched: matching.length, unanswered };
}

/** `/_/clients`. */
export function clientsRoute(pipes: PipeTable, known: KnownNames, others: OtherServers | undefined): Route {
  return readOnly(async ({ query }) => jsonReply(await listClients(pipes, known, new URLSearchParams(query), others)));
}
