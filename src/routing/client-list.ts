import type { Access } from "../access/access.ts";
import { denialFor } from "../access/denials.ts";
import type { KnownNames } from "../access/known-names.ts";
import { selectorOf, selects } from "../access/selection.ts";
import { formatLabels, type Labels, looksLikeSelector, parseSelector } from "../base/selector.ts";
import { isoTime } from "../base/time.ts";
import { jsonReply, Refused } from "../event/failure.ts";
import { parseFrontPath } from "../event/path.ts";
import { readOnly } from "../event/route-table.ts";
import type { PipeEvent, Principal, Route } from "../event/types.ts";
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
  };
}

/** A state, a selector, or part of a name, an address or a label. */
function searchFor(text: string): (row: ClientRow) => boolean {
  const selector = looksLikeSelector(text) ? parseSelector(text) : undefined;
  if (typeof selector === "object") return ({ name, labels = {} }) => name === text || selector.matches(name, labels);
  return ({ name, address, state, labels = {}, invitedUntil }) =>
    name.includes(text) ||
    address?.includes(text) ||
    state === text ||
    (text === "invited" && !!invitedUntil) ||
    formatLabels(labels).includes(text);
}

/** The NAME of `/_/clients/NAME`, if there is one. Throws `Refused`. */
export function clientNameIn({ path }: PipeEvent): string | undefined {
  const name = path.replace(/\/$/, "").slice("clients/".length);
  const place = name ? parseFrontPath(`/client/${name}/`) : undefined;
  if (place instanceof Refused) throw place;
  if (place?.path) throw new Refused("NotFound", "There is nothing under /_/clients/NAME.");
  return place?.target;
}

/** `/_/clients` and `/_/clients/NAME`, for the clients that the caller may call. */
export class ClientRoster {
  constructor(
    private readonly pipes: PipeTable,
    private readonly known: KnownNames,
    private readonly access: Access,
    private readonly others: OtherServers | undefined,
    private readonly details: (name: string, caller: Principal) => Promise<object>,
  ) {}

  readonly route: Route = readOnly(async (event) => {
    const name = clientNameIn(event);
    return jsonReply(await (name ? this.one(name, event) : this.list(event)));
  });

  /** Takes `clients` (a selector), `search` and `limit` from the query. */
  private async list(event: PipeEvent): Promise<ClientList> {
    const query = new URLSearchParams(event.query);
    const selector = selectorOf(query.get("clients") || "*");
    const { rows, connected, unanswered } = await this.rows(
      (name) => this.access.handlersOn(name, event)?.length !== 0,
    );
    const found = searchFor(query.get("search")?.toLowerCase() ?? "");
    const matching = rows.filter((row) => selects(selector, row.name, this.known) && found(row));
    matching.sort((a, b) => (a.name === b.name ? 0 : a.name < b.name ? -1 : 1));
    const clients = matching.slice(0, Number(query.get("limit")) || undefined);
    return {
      clients,
      connected,
      absent: new Set(rows.map(({ name }) => name)).size - connected,
      invited: rows.filter((row) => row.invitedUntil).length,
      matched: matching.length,
      unanswered,
    };
  }

  private async one(name: string, caller: Principal): Promise<object> {
    if (this.access.handlersOn(name, caller)?.length === 0) throw new Refused("Denied", denialFor(caller));
    const { rows } = await this.rows((each) => each === name, name);
    const row = rows.sort((a, b) => Date.parse(a.connectedSince ?? "") - Date.parse(b.connectedSince ?? "")).at(-1);
    if (!row) throw new Refused("UnknownClient", `No client named ${name} is known. \`restpipe clients\` lists them.`);
    return { ...row, ...(await this.details(name, caller)) };
  }

  private async rows(
    wanted: (name: string) => boolean,
    only: string | null = null,
  ): Promise<Pick<ClientList, "connected" | "unanswered"> & { rows: ClientRow[] }> {
    const { pipes, known, others } = this;
    const { answers, unanswered } = (await others?.gather<ClientRow[]>("pipes", only)) ?? NO_ANSWERS;
    const rows: ClientRow[] = [
      ...[...pipes.all]
        .filter(({ peer }) => wanted(peer.name))
        .map((pipe) => ({ ...rowOf(pipe), server: others?.label })),
      ...answers.flatMap(({ server, value }) =>
        value.filter(({ name }) => wanted(name)).map((row) => ({ ...row, server })),
      ),
    ];
    const invites = known.invited();
    const present = new Set(rows.map(({ name }) => name));
    for (const { name, role, revoked, address, lastSeen, expires } of known.all()) {
      if (role !== "client" || present.has(name) || !wanted(name)) continue;
      const idle = { protocol: null, version: null, connectedSince: null, roundTripMs: null, inflight: 0 };
      const state = revoked ? "revoked" : "absent";
      rows.push({
        name,
        state,
        address,
        ...idle,
        lastSeen: isoTime(lastSeen),
        certificateExpires: isoTime(expires),
        ...(expires === null && invites.has(name) && { invitedUntil: isoTime(invites.get(name)) }),
      });
    }
    for (const row of rows) row.labels = known.labels.of(row.name);
    return { rows, connected: present.size, unanswered };
  }
}
