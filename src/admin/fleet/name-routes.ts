import { UsageError, UserError } from "../../base/errors.ts";
import type { Role } from "../../base/names.ts";
import { mapInSlices } from "../../base/slices.ts";
import { isoTime } from "../../base/time.ts";
import * as kinds from "../../config/kinds.ts";
import type { NameRecord } from "../../identity/names/name-table.ts";
import { checkName } from "../../identity/names/syntax.ts";
import { parseLabelChanges } from "../../inventory/labels.ts";
import type { AdminRoute } from "../table.ts";
import {
  authorityOf,
  FLAG_SCHEMA,
  type FleetAdmin,
  type FleetRequest,
  fleetRoute,
  TEXT_SCHEMA,
  TEXTS_SCHEMA,
} from "./fleet-route.ts";
import { LABELS } from "./label-routes.ts";

/** A row of `ca list`. Times are ISO 8601. */
export interface NameRow {
  readonly name: string;
  readonly role: Role;
  readonly state: "revoked" | "seen" | "invited" | "known" | "expired" | "valid" | "pending";
  readonly expires: string | null;
  readonly lastSeen: string | null;
  readonly invite: string | undefined;
  /** Only a host that waits for approval has these three. */
  readonly address?: string;
  readonly fingerprint?: string;
  readonly replaces?: boolean;
}

export interface Approval {
  readonly name: string;
  readonly fingerprint: string;
  readonly address: string;
  /** It takes the place of another host, whose certificates are revoked. */
  readonly replaces: boolean;
}

export const FINGERPRINT = kinds.text(
  "FINGERPRINT",
  /^[\da-f]{8,}$/i,
  "at least 8 digits of a fingerprint from `restpipe ca list`",
);
export const ROLE = kinds.oneOf("client", "server");
const CERTIFICATE_ORDER = kinds.tableOf({
  publicKey: kinds.text("BASE64"),
  role: ROLE,
  legacy: kinds.flag,
  labels: LABELS,
});

/** Without the CA's key, a server knows of a name's certificate only once that has connected to it. */
function stateOf({ revoked, granted }: NameRecord, expires: number | null, signs: boolean): NameRow["state"] {
  if (revoked) return "revoked";
  if (granted < 0) return "seen";
  if (expires === null) return signs ? "invited" : "known";
  return expires < Date.now() ? "expired" : "valid";
}

async function listNames({ state, authority }: FleetAdmin): Promise<{ names: NameRow[] }> {
  const { names, sightings, joining } = state;
  const known = await mapInSlices(names.all(), (entry): NameRow => {
    const { name, role } = entry;
    const { expires, lastSeen } = sightings.latestOf(name);
    const times = { expires: isoTime(expires), lastSeen: isoTime(lastSeen) };
    return { name, role, state: stateOf(entry, expires, !!authority), ...times, invite: joining.inviteOf(name) };
  });
  const pending = joining.pending().map(
    ({ since, ...host }): NameRow => ({
      role: "client",
      state: "pending",
      expires: null,
      lastSeen: isoTime(since),
      ...host,
    }),
  );
  return { names: [...known, ...pending].sort((a, b) => (a.name === b.name ? 0 : a.name < b.name ? -1 : 1)) };
}

async function certify(admin: FleetAdmin, { id, by, where, body }: FleetRequest): Promise<{ certificate: string }> {
  const { publicKey, role = "client", legacy, labels = [] } = await body(CERTIFICATE_ORDER);
  if (!publicKey) throw new UsageError("A certificate needs `publicKey`, as SPKI in base64.");
  if (role === "server" && labels.length) throw new UsageError("Labels are for a client. A server has none.");
  const order = { name: checkName(id), role, legacy, by, labels: parseLabelChanges(labels) };
  return {
    certificate: await authorityOf(admin, where).certify({ ...order, publicKey: Buffer.from(publicKey, "base64") }),
  };
}

async function approve(admin: FleetAdmin, { id: name, by, where, body }: FleetRequest): Promise<Approval> {
  const { key, replace } = await body(kinds.tableOf({ key: FINGERPRINT, replace: kinds.flag }));
  const { ledger, joining } = admin.state;
  authorityOf(admin, where);
  const { fingerprint, address, replaces } = await ledger.commit(() => {
    if (replace === false && joining.pending().some((host) => host.name === name && host.replaces))
      throw new UserError(`Nothing was changed, since another host has the name ${name}, and would be revoked.`);
    return joining.approve(name, key?.toLowerCase(), by);
  });
  return { name, fingerprint, address, replaces };
}

/** `ca list`, `ca issue` and `ca approve`. */
export function nameRoutes(admin: FleetAdmin): AdminRoute[] {
  return [
    fleetRoute(
      admin,
      "GET names",
      {
        id: "list_names",
        summary: "List the names that were issued, invited or seen, and the hosts that wait",
        right: "read",
      },
      () => listNames(admin),
    ),
    fleetRoute(
      admin,
      "GET ca",
      { id: "get_ca", summary: "Give the certificate of the built-in CA", right: "read", atAuthority: true },
      async ({ where }) => ({ certificate: await authorityOf(admin, where).ca() }),
    ),
    fleetRoute(
      admin,
      "POST names/:id/certificate",
      {
        id: "issue_certificate",
        summary: "Issue a certificate for a public key, which is SPKI in base64",
        parameter: "name",
        body: {
          publicKey: TEXT_SCHEMA,
          role: { enum: ["client", "server"] },
          legacy: FLAG_SCHEMA,
          labels: TEXTS_SCHEMA,
        },
        required: ["publicKey"],
        atAuthority: true,
      },
      (request) => certify(admin, request),
    ),
    fleetRoute(
      admin,
      "POST names/:id/approve",
      {
        id: "approve_host",
        summary: "Let in a host that waits for approval",
        parameter: "name",
        body: { key: TEXT_SCHEMA, replace: FLAG_SCHEMA },
        atAuthority: true,
      },
      (request) => approve(admin, request),
    ),
  ];
}
