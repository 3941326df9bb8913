import { isMatch } from "../../access/selection.ts";
import { UsageError } from "../../base/errors.ts";
import { inGroups } from "../../base/lists.ts";
import { type Labels, looksLikeSelector, parseSelector } from "../../base/selector.ts";
import { mapInSlices, pause } from "../../base/slices.ts";
import * as kinds from "../../config/kinds.ts";
import { Refused } from "../../event/failure.ts";
import { type LabelChanges, labelNamesOf, parseLabelChanges } from "../../inventory/labels.ts";
import { isRecord } from "../../offers/json-schema.ts";
import type { AdminRoute } from "../table.ts";
import {
  type Confirmation,
  type FleetAdmin,
  type FleetRequest,
  fleetRoute,
  suggestName,
  TEXT_SCHEMA,
  TEXTS_SCHEMA,
} from "./fleet-route.ts";

export interface LabelledClients {
  readonly clients: readonly { readonly name: string; readonly labels: Labels }[];
}

/** In a body, labels are a list of `KEY=VALUE`, or an object. */
export const LABELS: kinds.Kind<string[]> = {
  parse(raw, base): string[] {
    const pairs = isRecord(raw)
      ? Object.entries(raw).map(([key, value]) => `${key}=${kinds.textOf(value, "text as a label's value")}`)
      : raw;
    return kinds.list(kinds.text("KEY=VALUE")).parse(pairs, base);
  },
};

/** The names of this many labels are worked out at a time, to be handed to the other servers. */
const CONFIRMED_AT_ONCE = 2000;

/** `given` is a name or a selector. Throws `UsageError` or `Refused`. */
async function clientsFor(admin: FleetAdmin, given: string, where: string): Promise<string[]> {
  const { known } = admin.state;
  const name = given.toLowerCase();
  const selector = looksLikeSelector(name) && !known.get(name) ? parseSelector(name) : undefined;
  if (typeof selector === "string") throw new UsageError(`Cannot choose the clients: ${selector}.`);
  if (selector?.facts.includes("state"))
    throw new UsageError(
      "`label` reads the ledger, which does not know @state. `restpipe clients` lists those clients.",
    );
  if (!selector && known.get(name)?.role === "client") return [name];
  const matches = selector
    ? await mapInSlices(known.all(), (each) => (isMatch(selector, each, known) ? each.name : []))
    : [];
  const clients = matches.flat().sort();
  if (clients.length) return clients;
  throw new Refused(
    "UnknownClient",
    `No client ${selector ? "matches" : "is named"} ${name} ${where}.${selector ? "" : suggestName(name, admin)}\nThe client comes first, and its labels after it. A new one gets them with \`restpipe ca invite NAME --label KEY=VALUE\`.`,
  );
}

function withLabels({ state }: FleetAdmin, clients: readonly string[]): LabelledClients {
  return { clients: clients.map((name) => ({ name, labels: state.labels.of(name) })) };
}

async function confirmLabels(admin: FleetAdmin, clients: readonly string[], changes: LabelChanges): Promise<string[]> {
  for (const group of inGroups(clients, Math.ceil(CONFIRMED_AT_ONCE / changes.size))) {
    const unconfirmed = await admin.confirm(admin.state.labels.register.kind, labelNamesOf(group, changes));
    if (unconfirmed.length) return unconfirmed;
    await pause();
  }
  return [];
}

async function relabel(admin: FleetAdmin, { by, where, body }: FleetRequest): Promise<LabelledClients & Confirmation> {
  const { clients: given, labels = [] } = await body(
    kinds.tableOf({ clients: kinds.text("SELECTOR"), labels: LABELS }),
  );
  const changes = parseLabelChanges(labels);
  if (!given || !changes.size) throw new UsageError("A change of labels needs `clients` and `labels`.");
  const clients = await clientsFor(admin, given, where);
  await admin.state.relabelling.change(clients, changes, by);
  return { ...withLabels(admin, clients), unconfirmed: await confirmLabels(admin, clients, changes) };
}

/** `label`. */
export function labelRoutes(admin: FleetAdmin): AdminRoute[] {
  return [
    fleetRoute(
      admin,
      "GET labels",
      {
        id: "get_labels",
        summary: "Give the labels of a client, or of those that match a selector",
        right: "read",
        query: ["clients"],
      },
      async ({ query, where }) => withLabels(admin, await clientsFor(admin, query.get("clients") ?? "*", where)),
    ),
    fleetRoute(
      admin,
      "POST labels",
      {
        id: "change_labels",
        summary: "Set labels with KEY=VALUE, and remove them with KEY-, on a client or on those that match a selector",
        body: { clients: TEXT_SCHEMA, labels: TEXTS_SCHEMA },
        required: ["clients", "labels"],
      },
      (request) => relabel(admin, request),
    ),
  ];
}
