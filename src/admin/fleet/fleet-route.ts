import type { KnownNames } from "../../access/known-names.ts";
import type { TokenAction } from "../../access/scopes.ts";
import { kindOf, messageOf, UsageError, UserError } from "../../base/errors.ts";
import { type Kind, ValueError } from "../../config/kinds.ts";
import { suggest } from "../../config/suggest.ts";
import { askerOf, BY_HEADER, holdsStateDirectory, RESTPIPE } from "../../event/callers.ts";
import { Refused } from "../../event/failure.ts";
import { largeJsonReply } from "../../event/large-json.ts";
import type { Caller, PipeEvent, Route } from "../../event/types.ts";
import type { Authority, AuthorityState, Signer } from "../../identity/ca/authority.ts";
import type { MoveNews, NewAddresses } from "../../routing/move-announcer.ts";
import { jsonOf } from "../bodies.ts";
import { type AdminRoute, adminRoute, type RouteDescription } from "../table.ts";

// What the routes that read and change the fleet share. A running server has them in its fronts, and a command that finds
// no server calls the same ones in its own process.

export interface FleetAdmin {
  readonly state: AuthorityState & { readonly known: KnownNames; readonly newAddresses: NewAddresses };
  readonly dir: string;
  can(caller: Caller, action: TokenAction): boolean;
  /** Whether the server's certificates come from the built-in CA. */
  hasBuiltInCa(): boolean;
  /** Only the server that has the CA's key has one. */
  readonly authority: Authority | undefined;
  /** The CA, here or on another server. */
  signer(): Signer | undefined;
  /** In a cluster, the way to the server that has the CA's key. Throws if that is out of reach. */
  readonly toAuthority?: (() => Promise<Route>) | undefined;
  /** Hands these values of one kind to the other servers. Returns those that did not confirm it. */
  confirm(kind: string, names: readonly string[]): Promise<string[]>;
  /** Tells the connected clients of the new addresses. It gives nothing if no server is running. */
  announceMove(): Promise<MoveNews | undefined>;
}

/** What a route's work gets of its request. */
export interface FleetRequest {
  readonly event: PipeEvent;
  /** What `:id` stood for, decoded and in lower case. */
  readonly id: string;
  readonly query: URLSearchParams;
  /** Who asks, as the audit trail names them. */
  readonly by: string;
  /** Words for where the state is, such as "in /var/lib/restpipe". A wrong directory is a common mistake. */
  readonly where: string;
  /** Throws `Refused`. */
  body<Value>(kind: Kind<Value>): Promise<Value>;
}

/** A change stands on the server that made it, whatever the others of its cluster have said. */
export interface Confirmation {
  /** The servers that did not confirm it. */
  readonly unconfirmed: readonly string[];
}

export interface FleetRouteTerms extends RouteDescription {
  /** What a scoped token needs. The default is `admin`. */
  readonly right?: TokenAction;
  readonly query?: readonly string[];
  /** Only the server with the CA's key may do it, so any other passes the request on. */
  readonly atAuthority?: boolean;
}

/** Between servers, the question under which a request is passed on to the one with the CA's key. */
export const PASSED_ON = "administer";

export const TEXT_SCHEMA = { type: "string" };
export const TEXTS_SCHEMA = { type: "array", items: TEXT_SCHEMA };
export const FLAG_SCHEMA = { type: "boolean" };
export const NUMBER_SCHEMA = { type: "number" };

/** Gives a failure the status by which a command chooses its exit code. */
export function refusalFor(error: unknown): unknown {
  if (error instanceof ValueError) return new Refused("BadRequest", `Bad body: ${error.message}`);
  if (error instanceof UsageError) return new Refused("BadRequest", error.message);
  if (!(error instanceof UserError)) return error;
  if (kindOf(error) === "disk" || kindOf(error) === "disk-full")
    return new Refused("InsufficientStorage", error.message);
  return new Refused(error.retry ? "Unavailable" : "Conflict", error.message);
}

/** What a server writes while its disk takes no writes is lost when it stops, so it must not be reported as done. */
export function checkWritable({ state, dir }: FleetAdmin): void {
  if (state.ledger.readOnly)
    throw new Refused(
      "InsufficientStorage",
      `The server cannot write to ${dir}, so nothing was changed. See \`restpipe doctor\` there.`,
    );
}

export function suggestName(name: string, { state }: FleetAdmin): string {
  const some = state.names.all().slice(0, 2000);
  return suggest(
    name,
    some.map((entry) => entry.name),
  );
}

function requestOf(event: PipeEvent, segment: string, dir: string): FleetRequest {
  let id: string;
  try {
    id = decodeURIComponent(segment).toLowerCase();
  } catch {
    throw new Refused("BadRequest", "The path has a % that is not followed by two hexadecimal digits.");
  }
  return {
    event,
    id,
    query: new URLSearchParams(event.query),
    by: askerOf(event),
    where: holdsStateDirectory(event.caller) ? `in ${dir}` : "on this server",
    body: async (kind) => kind.parse(await jsonOf(event, true), ""),
  };
}

async function passOn(event: PipeEvent, toAuthority: () => Promise<Route>): ReturnType<Route> {
  const route = await toAuthority().catch((error) => {
    throw new Refused("Unavailable", `Nothing was changed, because ${messageOf(error)}.`);
  });
  return route({
    ...event,
    path: `${PASSED_ON}/${event.path}`,
    headers: `${BY_HEADER}:${askerOf(event)}\n`,
    caller: RESTPIPE,
  });
}

/** A route whose answer is what `work` returns, as JSON. `work` may throw `UserError` or `Refused`. */
export function fleetRoute(
  admin: FleetAdmin,
  line: Parameters<typeof adminRoute>[0],
  { right = "admin", query = [], atAuthority, ...description }: FleetRouteTerms,
  work: (request: FleetRequest) => object | Promise<object>,
): AdminRoute {
  const who = { privileged: (caller: Caller): boolean => admin.can(caller, right), right };
  const parameters = Object.fromEntries(query.map((name) => [name, { parse: String }]));
  const route = adminRoute(line, who, parameters, async (event, segment) => {
    const isElsewhere = atAuthority && !admin.authority && admin.hasBuiltInCa() && event.caller !== RESTPIPE;
    if (isElsewhere && admin.toAuthority) return passOn(event, admin.toAuthority);
    if (!line.startsWith("GET")) checkWritable(admin);
    try {
      return largeJsonReply(await work(requestOf(event, segment, admin.dir)));
    } catch (error) {
      throw refusalFor(error);
    }
  });
  return { ...route, description };
}

/** Throws `UserError` on a server that lacks the CA's key. */
export function authorityOf(admin: FleetAdmin, where: string): Authority {
  if (admin.authority) return admin.authority;
  throw new UserError(
    `There is no CA ${where}, only the certificate of one.\nRun this on the server that has ca.key.pem, or name its directory with --dir.`,
  );
}

/** Has the other servers confirm the values of each kind in turn. */
export async function confirmAll(admin: FleetAdmin, changed: Record<string, readonly string[]>): Promise<Confirmation> {
  for (const [kind, names] of Object.entries(changed)) {
    const unconfirmed = names.length ? await admin.confirm(kind, names) : [];
    if (unconfirmed.length) return { unconfirmed };
  }
  return { unconfirmed: [] };
}
