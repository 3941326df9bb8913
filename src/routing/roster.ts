import { isRevoked, type Ledger } from "../identity/ledger.ts";
import type { Pipe } from "../pipe/pipe.ts";
import { type Elsewhere, NOBODY } from "./elsewhere.ts";
import type { Registry } from "./registry.ts";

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
  /** In a cluster, the server that holds the pipe. */
  server?: string;
}

export interface Roster {
  clients: ClientRow[];
  /** Of all rows, whatever the filter. */
  connected: number;
  absent: number;
  /** Rows that passed the filter, before the limit. */
  matched: number;
  unanswered: readonly string[];
}

export function isoTime(time: number | null | undefined): string | null {
  return time === null || time === undefined ? null : new Date(time).toISOString();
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
  };
}

/** Takes `search` (part of a name or address) and `limit` from the query. */
export async function listClients(
  registry: Registry,
  ledger: Ledger,
  query: URLSearchParams,
  cluster?: Elsewhere & { label: string },
): Promise<Roster> {
  const { answers, unanswered } = (await cluster?.gather<ClientRow[]>("pipes", null)) ?? NOBODY;
  const rows = [
    ...Array.from(registry.pipes, (pipe): ClientRow => ({ ...rowOf(pipe), server: cluster?.label })),
    ...answers.flatMap(({ server, value }) => value.map((row) => ({ ...row, server }))),
  ];
  const connected = rows.length;
  const present = new Set(rows.map(({ name }) => name));
  for (const entry of ledger.all()) {
    if (entry.role !== "client" || present.has(entry.name)) continue;
    const idle = { protocol: null, version: null, connectedSince: null, roundTripMs: null, inflight: 0 };
    const state = isRevoked(entry) ? "revoked" : "absent";
    rows.push({
      name: entry.name,
      state,
      address: entry.address,
      ...idle,
      lastSeen: isoTime(entry.lastSeen),
      certificateExpires: isoTime(entry.expires),
    });
  }
  const search = query.get("search")?.toLowerCase() ?? "";
  const matching = rows.filter(
    ({ name, address, state }) => name.includes(search) || address?.includes(search) || state === search,
  );
  matching.sort((a, b) => (a.name === b.name ? 0 : a.name < b.name ? -1 : 1));
  const clients = matching.slice(0, Number(query.get("limit")) || undefined);
  return { clients, connected, absent: rows.length - connected, matched: matching.length, unanswered };
}
