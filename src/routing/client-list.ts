import type { View } from "../access/view.ts";
import { formatLabels, type Labels, looksLikeSelector, parseSelector, type Selector } from "../base/selector.ts";
import { isoTime } from "../base/time.ts";
import type { Pipe } from "../pipe/pipe.ts";
import { expiryWarning } from "../pipe/protocol1/expiry.ts";
import { NO_ANSWERS, type OtherServers } from "./other-servers.ts";
import type { PipeTable } from "./pipe-table.ts";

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
  /** For one that is invited and has not joined: when its token expires. */
  invitedUntil?: string | null;
  /** What the operator must see to. */
  warning?: string;
  /** What the client says is wrong with it. */
  degraded?: readonly string[] | undefined;
  /** In a cluster, the server that holds the pipe. */
  server?: string;
}

export interface ClientList {
  clients: ClientRow[];
  /** Of all names, whatever the filter. One with two pipes, as after a renewal, counts once. */
  connected: number;
  absent: number;
  /** Of the absent ones. */
  invited: number;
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
    degraded: pipe.peerFaults,
  };
}

/** A state, a selector, or part of a name, an address or a label. */
function searchFor(text: string): (row: ClientRow) => boolean {
  const selector = looksLikeSelector(text) ? parseSelector(text) : undefined;
  if (typeof selector === "object") return ({ name, labels = {} }) => name === text || selector.matches(name, labels);
  return ({ name, address, state, labels = {}, invitedUntil, degraded }) =>
    name.includes(text) ||
    address?.includes(text) ||
    state === text ||
    (text === "degraded" && !!degraded) ||
    (text === "invited" && !!invitedUntil) ||
    formatLabels(labels).includes(text);
}

/** The clients in a caller's view, with their pipes on all servers. */
export class ClientRoster {
  constructor(
    private readonly pipes: PipeTable,
    private readonly others: OtherServers | undefined,
  ) {}

  async list(view: View, selector: Selector, search = "", limit?: number): Promise<ClientList> {
    const { rows, connected, unanswered } = await this.rows(view, null);
    const found = searchFor(search.toLowerCase());
    const matching = rows.filter((row) => selector.matches(row.name, row.labels ?? {}) && found(row));
    matching.sort((a, b) => (a.name === b.name ? 0 : a.name < b.name ? -1 : 1));
    const clients = matching.slice(0, limit);
    return {
      clients,
      connected,
      absent: new Set(rows.map(({ name }) => name)).size - connected,
      invited: rows.filter((row) => row.invitedUntil).length,
      matched: matching.length,
      unanswered,
    };
  }

  /** Its newest pipe. */
  async one(view: View, name: string): Promise<ClientRow | undefined> {
    const { rows } = await this.rows(view, name);
    return rows.sort((a, b) => Date.parse(a.connectedSince ?? "") - Date.parse(b.connectedSince ?? "")).at(-1);
  }

  private async rows(
    view: View,
    only: string | null,
  ): Promise<Pick<ClientList, "connected" | "unanswered"> & { rows: ClientRow[] }> {
    const { pipes, others } = this;
    const wanted = (name: string): boolean => (!only || name === only) && view.sees(name);
    const { answers, unanswered } = (await others?.gather<ClientRow[]>("pipes", only)) ?? NO_ANSWERS;
    const rows: ClientRow[] = [
      ...[...pipes.all]
        .filter(({ peer }) => wanted(peer.name))
        .map((pipe) => ({ ...rowOf(pipe), server: others?.label })),
      ...answers.flatMap(({ server, value }) =>
        value.filter(({ name }) => wanted(name)).map((row) => ({ ...row, server })),
      ),
    ];
    const present = new Set(rows.map(({ name }) => name));
    for (const { name, revoked, address, lastSeen, expires, invitedUntil } of view.clients()) {
      if (present.has(name) || !wanted(name)) continue;
      const idle = { protocol: null, version: null, connectedSince: null, roundTripMs: null, inflight: 0 };
      const state = revoked ? "revoked" : "absent";
      rows.push({
        name,
        state,
        address,
        ...idle,
        lastSeen: isoTime(lastSeen),
        certificateExpires: isoTime(expires),
        ...(expires === null && invitedUntil && { invitedUntil: isoTime(invitedUntil) }),
      });
    }
    for (const row of rows) {
      row.labels = view.labelsOf(row.name);
      // A fault may name any method, and files on the host.
      if (row.degraded && !view.handlersOn(row.name)?.includes("*")) row.degraded = ["It has a fault."];
    }
    return { rows, connected: present.size, unanswered };
  }
}
