import { messageOf, UsageError } from "../../base/errors.ts";
import type { Labels } from "../../base/selector.ts";
import { mapInSlices } from "../../base/slices.ts";
import { isoTime } from "../../base/time.ts";
import * as kinds from "../../config/kinds.ts";
import { askerOf, holdsStateDirectory } from "../../event/callers.ts";
import { jsonReply, Refused } from "../../event/failure.ts";
import type { Caller, PipeEvent, Reply } from "../../event/types.ts";
import type { InviteOrder } from "../../identity/ca/authority.ts";
import { INVITE_KINDS, inviteOrderOf } from "../../identity/joining/invite-order.ts";
import { type Invite, idOfInvite } from "../../identity/joining/invites.ts";
import { log } from "../../telemetry/log.ts";
import { jsonOf } from "../bodies.ts";
import { type AdminRoute, adminRoute } from "../table.ts";
import {
  checkWritable,
  FLAG_SCHEMA,
  type FleetAdmin,
  fleetRoute,
  NUMBER_SCHEMA,
  refusalFor,
  TEXT_SCHEMA,
  TEXTS_SCHEMA,
} from "./fleet-route.ts";
import { LABELS } from "./label-routes.ts";

/** A row of `ca invites`. */
export interface InviteListing {
  readonly id: string;
  readonly name: string;
  readonly state: "revoked" | "used" | "expired" | "valid";
  readonly used: number;
  readonly uses: number;
  readonly expires: string | null;
  readonly labels: Labels;
  readonly approve: boolean;
  readonly replace: boolean;
  readonly ephemeral: number | null;
  /** The name of the scoped token that made it. */
  readonly by: string | null;
}

const { replace: _, ...FIELDS } = { ...INVITE_KINDS, name: kinds.text("NAME"), labels: LABELS };
const BODY = kinds.tableOf(FIELDS);
/** To replace a host is to revoke it, so that takes the right to revoke. */
const ADMIN_BODY = kinds.tableOf({ ...FIELDS, replace: INVITE_KINDS.replace });

function stateOf(invite: Invite, { state }: FleetAdmin): InviteListing["state"] {
  if (invite.revoked) return "revoked";
  if (invite.used >= invite.uses) return "used";
  if (invite.expires <= Date.now()) return "expired";
  return state.joining.lapseOf(invite) ? "revoked" : "valid";
}

function listingOf(invite: Invite, admin: FleetAdmin): InviteListing {
  const { name, used, uses, labels, approve = false, replace = false, ephemeral = null } = invite;
  return {
    id: idOfInvite(invite),
    name,
    state: stateOf(invite, admin),
    used,
    uses,
    expires: isoTime(invite.expires),
    labels,
    approve,
    replace,
    ephemeral,
    by: admin.state.tokens.get(invite.by ?? "")?.name ?? null,
  };
}

export async function listInvites(admin: FleetAdmin): Promise<{ invites: InviteListing[] }> {
  const invites = admin.state.invites.all().sort((a, b) => a.expires - b.expires);
  return { invites: await mapInSlices(invites, (invite) => listingOf(invite, admin)) };
}

/** Throws `Refused`. */
function orderIn(given: object, isAdmin: boolean): InviteOrder {
  try {
    if (!isAdmin && Object(given).replace === true)
      throw new UsageError("To replace a host is to revoke it, so that takes a token with --can admin.");
    const { name, labels = [], ...wishes } = (isAdmin ? ADMIN_BODY : BODY).parse(given, "");
    if (!name || !wishes.server?.length) throw new UsageError("An invite needs `name` and `server`.");
    return inviteOrderOf(name, labels, wishes);
  } catch (error) {
    throw refusalFor(error);
  }
}

async function invite(admin: FleetAdmin, event: PipeEvent, frontHasToken: boolean): Promise<Reply> {
  const { caller } = event;
  const isAdmin = holdsStateDirectory(caller) || admin.can(caller, "admin");
  if (!frontHasToken && !caller.token && !isAdmin)
    throw new Refused(
      "Denied",
      "A front that has no token makes no invites. Set --http-token, or send a token from `restpipe token create NAME --can invite`.",
    );
  const ca = admin.signer();
  if (!ca)
    throw new Refused(
      "NotImplemented",
      `This server has no built-in CA, so it cannot invite.${admin.hasBuiltInCa() ? " Use the server that has ca.key.pem." : ""}`,
    );
  if (admin.authority) checkWritable(admin);
  const order = orderIn(await jsonOf<object>(event), isAdmin);
  const invitation = await ca
    .invite({ ...order, by: caller.token?.id, byAdmin: isAdmin, asker: askerOf(event) })
    .catch((error) => {
      const refusal = isAdmin ? refusalFor(error) : error;
      throw refusal instanceof Refused
        ? refusal
        : new Refused("Unavailable", `Cannot make the invite: ${messageOf(error)}`);
    });
  log.info(`Invited ${order.name}`, { invite: invitation.id, token: caller.token?.name });
  return jsonReply(invitation);
}

/** `ca invite` and `ca invites`. Without `frontHasToken`, any user of the server's host could join a client through the front. */
export function inviteRoutes(admin: FleetAdmin, frontHasToken: boolean): AdminRoute[] {
  const mayInvite = (caller: Caller): boolean => admin.can(caller, "invite");
  const description = {
    id: "invite",
    summary: "Make a token with which one host can join, or with a * in the name, many",
    body: {
      name: TEXT_SCHEMA,
      server: TEXTS_SCHEMA,
      labels: TEXTS_SCHEMA,
      ttl: NUMBER_SCHEMA,
      uses: NUMBER_SCHEMA,
      ephemeral: NUMBER_SCHEMA,
      approve: FLAG_SCHEMA,
      replace: FLAG_SCHEMA,
    },
    required: ["name", "server"],
  };
  return [
    { ...adminRoute("POST invites", mayInvite, {}, (event) => invite(admin, event, frontHasToken)), description },
    fleetRoute(admin, "GET invites", { id: "list_invites", summary: "List the invites" }, () => listInvites(admin)),
  ];
}
