import { UserError } from "../../base/errors.ts";
import { matchesGlob } from "../../base/names.ts";
import { inSlices } from "../../base/slices.ts";
import * as kinds from "../../config/kinds.ts";
import { Refused } from "../../event/failure.ts";
import { type Invite, idOfInvite, isShared } from "../../identity/joining/invites.ts";
import { labelNamesOf } from "../../inventory/labels.ts";
import { tickOver } from "../../transport/tls/serials.ts";
import type { AdminRoute } from "../table.ts";
import {
  authorityOf,
  type Confirmation,
  confirmAll,
  FLAG_SCHEMA,
  type FleetAdmin,
  type FleetRequest,
  fleetRoute,
  suggestName,
} from "./fleet-route.ts";

/** The kind under which servers share the states of names. */
const NAMES = "name";
/** One transaction revokes this many of the clients that an invite let in. */
const REVOKED_AT_ONCE = 50;

export const INVITE_ID = kinds.text("ID", /^[\da-f]{12}$/i, "an id from `restpipe ca invites`");

export interface ClientRevocation extends Confirmation {
  /** It is empty if hosts only waited under the name. */
  readonly revoked: readonly string[];
  /** How many hosts were waiting for approval under the name. */
  readonly turnedDown: number;
  /** The id of the shared invite that let it in, if that still works. */
  readonly openInvite: string | undefined;
}

export interface InviteRevocation extends Confirmation {
  /** The clients that it let in, and that still had their names by it. */
  readonly admitted: readonly string[];
  readonly revoked: readonly string[];
  /** These fit the invite's name, but the ledger does not say how they joined, as after a restore. */
  readonly unexplained: readonly string[];
}

/** Throws `UserError`. */
function checkBuiltInCa(admin: FleetAdmin): void {
  if (!admin.hasBuiltInCa())
    throw new UserError(
      "This server's certificates come from an outside CA.\nRevoke the certificate there, and give the server its list with --crl.",
    );
}

function unknownName(admin: FleetAdmin, { id: name, where }: FleetRequest): Refused {
  const message = name.includes("*")
    ? "This takes one name. For all that a shared invite let in: restpipe ca revoke --invite ID --admitted"
    : `The name ${name} is not known ${where}.${suggestName(name, admin)}\nIf this directory was restored from before the name was issued, invite the name, and then revoke it.`;
  return new Refused("UnknownClient", message);
}

/** Hosts that only wait under the name are turned down. */
async function endClient(
  admin: FleetAdmin,
  request: FleetRequest,
  action: "revoke" | "forget",
): Promise<ClientRevocation> {
  const { ledger, names, invites, joins, joining, audit } = admin.state;
  const { id: name, by } = request;
  checkBuiltInCa(admin);
  const outcome = await ledger.commit(() => {
    const known = names.get(name);
    if (known?.role === "server")
      throw new UserError(
        `${name} is a server. Clients hold no list of revocations, so they would go on trusting it.\nIf its key was stolen, create a new CA and invite the clients again.`,
      );
    const turnedDown = joining.turnDown(name, by);
    if (!known && !turnedDown) throw unknownName(admin, request);
    if (!known) return { revoked: [], turnedDown, openInvite: undefined };
    const invite = invites.find(joins.joined.get(name)?.invite ?? "");
    const isOpen = invite && isShared(invite) && !joining.lapseOf(invite);
    names[action](name);
    audit({ action, by, client: name });
    return { revoked: [name], turnedDown, openInvite: isOpen ? idOfInvite(invite) : undefined };
  });
  await tickOver();
  const forgotten = action === "forget" ? outcome.revoked : [];
  const changed = { [NAMES]: outcome.revoked, [ledger.tombstones.register.kind]: forgotten };
  return { ...outcome, ...(await confirmAll(admin, changed)) };
}

/** Ends the invite, and gives it with the clients that it let in. Call it within a transaction. Throws `Refused`. */
function closeInvite(
  { state }: FleetAdmin,
  id: string,
  by: string,
): { invite: Invite | undefined; admitted: string[] } {
  const { names, invites, joins, joining } = state;
  const invite = invites.all().find((each) => idOfInvite(each) === id);
  const records = [...joins.joined.byName].filter(([, record]) => record.invite.startsWith(id));
  if (!invite && !records.length)
    throw new Refused("Conflict", `There is no invite with the id ${id}. \`restpipe ca invites\` lists them.`);
  if (invite) joining.revoke(invite, by);
  if (invite?.usedBy && !records.length) return { invite, admitted: [invite.name] };
  const current = records.filter(([name, { generation }]) => names.get(name)?.generation === generation);
  return { invite, admitted: current.map(([name]) => name).sort() };
}

async function endInvite(admin: FleetAdmin, request: FleetRequest): Promise<InviteRevocation> {
  const { ledger, names, labels, audit } = admin.state;
  const { by } = request;
  const id = INVITE_ID.parse(request.id, "");
  const { admitted: withClients } = await request.body(kinds.tableOf({ admitted: kinds.flag }));
  checkBuiltInCa(admin);
  // The server with the CA's key counts the uses, and two that wrote one record could undo each other's change.
  authorityOf(admin, request.where);
  const { invite, admitted } = await ledger.commit(() => closeInvite(admin, id, by));
  const revoked: string[] = [];
  for await (const slice of inSlices(withClients ? admitted : [], REVOKED_AT_ONCE)) {
    await ledger.ready();
    ledger.write(() => {
      const done = slice.filter((client) => names.revoke(client));
      for (const client of done) audit({ action: "revoke", by, client, detail: `with the invite ${id}` });
      revoked.push(...done);
    });
  }
  await Promise.all([ledger.synced(), tickOver()]);
  const unexplained = names
    .all()
    .filter((each) => each.granted < 0 && !each.revoked && matchesGlob(invite?.name ?? "", each.name))
    .map(({ name }) => name);
  const relabelled = invite ? labelNamesOf([invite.name], new Map(Object.entries(invite.replaced ?? {}))) : [];
  const confirmation = await confirmAll(admin, { [NAMES]: revoked, [labels.register.kind]: relabelled });
  return { admitted, revoked, unexplained, ...confirmation };
}

/** `ca revoke` and `ca forget`. */
export function revocationRoutes(admin: FleetAdmin): AdminRoute[] {
  return [
    fleetRoute(
      admin,
      "POST names/:id/revoke",
      {
        id: "revoke_client",
        summary: "Refuse every certificate and invite that a client's name has had",
        parameter: "name",
      },
      (request) => endClient(admin, request, "revoke"),
    ),
    fleetRoute(
      admin,
      "POST names/:id/forget",
      { id: "forget_client", summary: "Revoke a client, and remove all that is known of it", parameter: "name" },
      (request) => endClient(admin, request, "forget"),
    ),
    fleetRoute(
      admin,
      "POST invites/:id/revoke",
      {
        id: "revoke_invite",
        summary: "End an invite, and with `admitted` revoke the clients that it let in",
        parameter: "id",
        body: { admitted: FLAG_SCHEMA },
        atAuthority: true,
      },
      (request) => endInvite(admin, request),
    ),
  ];
}
