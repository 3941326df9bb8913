import type { View } from "../access/view.ts";
import type { Facts } from "../base/facts.ts";
import type { Labels, Selector } from "../base/selector.ts";
import { mapInSlices } from "../base/slices.ts";
import { isoTime } from "../base/time.ts";
import type { ScheduleStatus } from "../event/schedule-status.ts";
import type { Pipe } from "../pipe/pipe.ts";
import { expiryWarning } from "../pipe/protocol1/expiry.ts";
import { fits, searched } from "./client-search.ts";
import { NO_ANSWERS, type OtherServers } from "./other-servers.ts";
import type { PipeTable } from "./pipe-table.ts";

/** A row of `/_/clients`: one pipe, or one known client that has none. Times are ISO 8601. */
export interface ClientRow {
  name: string;
  state: "connected" | "draining" | "absent" | "revoked" | "pending";
  address: string | null;
  protocol: number | null;
  version: string | null;
  /** The installed version, if the client is running another binary from an upgrade. */
  installedVersion?: string | undefined;
  connectedSince: string | null;
  lastSeen: string | null;
  roundTripMs: number | null;
  inflight: number;
  /** What has crossed its pipe, both ways, before TLS. */
  bytes?: number | undefined;
  /** The pause between its heartbeats, if the client has chosen it. */
  heartbeatSeconds?: number | undefined;
  certificateExpires: string | null;
  /** Only a server's list has labels and facts. */
  labels?: Labels;
  facts?: Facts;
  /** The id of the invite that let the client in, or with which it waits for approval. */
  invite?: string | undefined;
  /** The fingerprint of a pending host's key. */
  fingerprint?: string;
  /** Approving this pending host would revoke the one that has its name. */
  replaces?: boolean;
  /** Two live hosts have this name. */
  duplicate?: true | undefined;
  /** When the token expires, for a client that is invited and has not joined. */
  invitedUntil?: string | null;
  /** Something that the operator must attend to. */
  warning?: string;
  /** What the client says is wrong with it. */
  degraded?: readonly string[] | undefined;
  /** Only the row of one client that is asked for by name has them. */
  schedules?: readonly ScheduleStatus[] | undefined;
  /** In a cluster, the server that holds the pipe. */
  server?: string;
}

export interface ClientList {
  clients: ClientRow[];
  /** How many names are connected, whatever the filter. A client with two pipes, as after a renewal, counts once. */
  connected: number;
  absent: number;
  /** How many of the absent clients are invited and have not joined. */
  invited: number;
  /** Hosts that wait for approval. They are in none of the counts above. */
  pending: number;
  /** Rows that passed the filter, before the limit. */
  matched: number;
  /** The words of the search that were taken as half typed, as they were then searched for. */
  widened?: readonly string[] | undefined;
  unanswered: readonly string[];
}

const IDLE = { protocol: null, version: null, connectedSince: null, roundTripMs: null, inflight: 0 };

export function duplicateWarning(name: string): string {
  return `Two live hosts have the name ${name}, and the one that connected last takes its calls. Empty the state directory of one, and join it again: under another name, or with \`restpipe ca invite ${name} --replace\`, which revokes the other.`;
}

function pendingRows(view: View): ClientRow[] {
  return view.pending().map(({ since, ...host }) => ({
    ...host,
    state: "pending",
    ...IDLE,
    lastSeen: isoTime(since),
    certificateExpires: null,
    labels: {},
    facts: {},
  }));
}

export function rowOf(pipe: Pipe): ClientRow {
  return {
    name: pipe.peer.name,
    state: pipe.state === "open" ? "connected" : "draining",
    address: pipe.peer.address,
    protocol: pipe.protocol,
    version: pipe.peerVersion || null,
    installedVersion: pipe.peerInstalled || undefined,
    connectedSince: isoTime(pipe.since),
    lastSeen: null,
    roundTripMs: pipe.roundTripMs === undefined ? null : Number(pipe.roundTripMs.toFixed(2)),
    inflight: pipe.inflight,
    bytes: pipe.traffic.allBytes,
    heartbeatSeconds: pipe.quietMs && pipe.quietMs / 1000,
    certificateExpires: isoTime(pipe.certificate?.expires),
    warning: expiryWarning(pipe),
    degraded: pipe.peerFaults,
    schedules: pipe.peerSchedules,
    duplicate: pipe.duplicated || undefined,
  };
}

/** The clients in a caller's view, with their pipes on all servers. */
export class ClientRoster {
  constructor(
    private readonly pipes: PipeTable,
    private readonly others: OtherServers | undefined,
  ) {}

  async list(view: View, selector: Selector, search = "", limit?: number): Promise<ClientList> {
    const { rows, connected, unanswered } = await this.rows(view, null);
    const pending = pendingRows(view);
    const selected = [...rows, ...pending].filter((row) => fits(selector, row, view));
    const { matching, widened } = await searched(selected, search, view);
    matching.sort((a, b) => (a.name === b.name ? 0 : a.name < b.name ? -1 : 1));
    const clients = matching.slice(0, limit);
    return {
      clients,
      connected,
      absent: new Set(rows.map(({ name }) => name)).size - connected,
      invited: rows.filter((row) => row.invitedUntil).length,
      pending: pending.length,
      matched: matching.length,
      widened: widened.length ? widened : undefined,
      unanswered,
    };
  }

  /** Returns one client's row. If it has several pipes, the row is that of the newest. */
  async one(view: View, name: string): Promise<ClientRow | undefined> {
    const { rows } = await this.rows(view, name);
    return (
      rows.sort((a, b) => Date.parse(a.connectedSince ?? "") - Date.parse(b.connectedSince ?? "")).at(-1) ??
      pendingRows(view).find((row) => row.name === name)
    );
  }

  private async rows(
    view: View,
    only: string | null,
  ): Promise<Pick<ClientList, "connected" | "unanswered"> & { rows: ClientRow[] }> {
    const { pipes, others } = this;
    const wanted = (name: string): boolean => (!only || name === only) && view.sees(name);
    const { answers, unanswered } = (await others?.gather<ClientRow[]>("pipes", only)) ?? NO_ANSWERS;
    const rows: ClientRow[] = [
      ...(await mapInSlices(
        [...pipes.all].filter(({ peer }) => wanted(peer.name)),
        (pipe) => ({ ...rowOf(pipe), server: others?.label }),
      )),
      ...answers.flatMap(({ server, value }) =>
        value.filter(({ name }) => wanted(name)).map((row) => ({ ...row, server })),
      ),
    ];
    const present = new Set(rows.map(({ name }) => name));
    await mapInSlices(view.clients(only), ({ name, revoked, address, lastSeen, expires, invitedUntil }) => {
      if (present.has(name)) return;
      const state = revoked ? "revoked" : "absent";
      rows.push({
        name,
        state,
        address,
        ...IDLE,
        lastSeen: isoTime(lastSeen),
        certificateExpires: isoTime(expires),
        ...(expires === null && invitedUntil && { invitedUntil: isoTime(invitedUntil) }),
      });
    });
    const duplicated = new Set(rows.flatMap(({ name, duplicate }) => (duplicate ? name : [])));
    await mapInSlices(rows, (row) => {
      Object.assign(row, {
        labels: view.labelsOf(row.name),
        facts: view.factsOf(row.name),
        invite: view.inviteOf(row.name),
      });
      if (duplicated.has(row.name)) Object.assign(row, { duplicate: true, warning: duplicateWarning(row.name) });
      // A fault may name any method, and files on the host, so only a caller who may call every handler there sees its
      // text.
      if (row.schedules && !(only && view.handlersOn(row.name)?.includes("*"))) row.schedules = undefined;
      if (row.degraded && !view.handlersOn(row.name)?.includes("*")) row.degraded = ["It has a fault."];
    });
    return { rows, connected: present.size, unanswered };
  }
}
