import { storedEndpoint } from "../../base/address.ts";
import { maskCredentials } from "../../base/credentials.ts";
import { UsageError } from "../../base/errors.ts";
import { mapInSlices } from "../../base/slices.ts";
import * as kinds from "../../config/kinds.ts";
import { MOST_ADDRESSES } from "../../identity/client/move-follower.ts";
import { INVITE_KINDS } from "../../identity/joining/invite-order.ts";
import type { MoveNews } from "../../routing/move-announcer.ts";
import type { AdminRoute } from "../table.ts";
import {
  type Confirmation,
  confirmAll,
  type FleetAdmin,
  type FleetRequest,
  fleetRoute,
  TEXTS_SCHEMA,
} from "./fleet-route.ts";

export interface MoveReport extends MoveNews, Confirmation {
  readonly servers: readonly string[];
  /** These are told when they connect. */
  readonly absent: readonly string[];
  /** It is false if no server was running to tell the clients. */
  readonly announced: boolean;
}

async function move(admin: FleetAdmin, { by, body }: FleetRequest): Promise<MoveReport> {
  const { ledger, names, sightings, newAddresses, audit } = admin.state;
  const { server = [] } = await body(kinds.tableOf({ server: INVITE_KINDS.server }));
  if (!server.length || server.length > MOST_ADDRESSES)
    throw new UsageError(`Give from 1 to ${MOST_ADDRESSES} addresses: --server HOST:PORT`);
  const stored = server.map(storedEndpoint);
  const servers = stored.map(maskCredentials);
  await ledger.commit(() => {
    audit({ action: "move", by, detail: servers.join(", ") });
    newAddresses.set(stored);
  });
  const confirmation = await confirmAll(admin, { [newAddresses.records.register.kind]: [newAddresses.name] });
  const news = await admin.announceMove();
  const { moved, told, untold } = news ?? { moved: [], told: [], untold: [] };
  const heard = new Set([...moved, ...told, ...untold]);
  const silent = names.all().filter(({ name, role, revoked }) => role === "client" && !revoked && !heard.has(name));
  const absent = await mapInSlices(silent, ({ name }) => (sightings.latestOf(name).expires ? name : []));
  return { servers, moved, told, untold, absent: absent.flat().sort(), announced: !!news, ...confirmation };
}

/** `ca move`. */
export function moveRoute(admin: FleetAdmin): AdminRoute {
  const terms = {
    id: "move_server",
    summary: "Tell the clients where the server will be",
    body: { server: TEXTS_SCHEMA },
    required: ["server"],
  };
  return fleetRoute(admin, "POST addresses", terms, (request) => move(admin, request));
}
