import type { Access } from "../access/access.ts";
import type { TokenAction } from "../access/scopes.ts";
import { auditRoute } from "../admin/audit-routes.ts";
import { backupRoute } from "../admin/backup-route.ts";
import { type ClientSources, clientMetricsRoute, matchesRoute, serverRoutes } from "../admin/client-routes.ts";
import { deployRoutes } from "../admin/deploy-routes.ts";
import type { FleetAdmin } from "../admin/fleet/fleet-route.ts";
import { type RotatingServer, rotationRoutes } from "../admin/fleet/rotation-routes.ts";
import { fleetRoutes } from "../admin/fleet/routes.ts";
import { type LogAccess, logRoutes } from "../admin/log-routes.ts";
import { type NodeReport, nodeRoutes } from "../admin/node-routes.ts";
import { outboxRoutes } from "../admin/outbox-routes.ts";
import { AdminTable, type TokenCheck } from "../admin/table.ts";
import { noteDenial } from "../audit/calls.ts";
import type { AuditReader } from "../audit/reading.ts";
import type { Cluster } from "../cluster/cluster.ts";
import type { Settings } from "../config/table.ts";
import type { Route } from "../event/types.ts";
import { signerOf } from "../identity/ca/signing.ts";
import type { ServerIdentity } from "../identity/server-identity.ts";
import type { FleetLogs } from "../logs/fleet-logs.ts";
import type { MoveAnnouncer, MoveNews } from "../routing/move-announcer.ts";
import type { Router } from "../routing/router.ts";
import type { Audit } from "../telemetry/audit-entry.ts";
import type { Readings } from "../telemetry/metrics.ts";
import type { FleetState } from "./fleet-state.ts";
import type { ServerDeployments } from "./server-deployments.ts";

/** Every server has this long to ask its clients to try a new address. */
const MOVE_MS = 60_000;

async function announceEverywhere(moves: MoveAnnouncer, cluster: Cluster | undefined): Promise<MoveNews> {
  const [own, theirs] = await Promise.all([moves.tellAll(), cluster?.gather<MoveNews>("move", null, MOVE_MS)]);
  const all = [own, ...(theirs?.answers.map(({ value }) => value) ?? [])];
  const joined = (key: keyof MoveNews): string[] => [...new Set(all.flatMap((news) => news[key]))].sort();
  return { moved: joined("moved"), told: joined("told"), untold: joined("untold") };
}

/** The fleet as a running server administers it. */
export function runningFleetAdmin(
  dir: string,
  identity: ServerIdentity & { readonly state: FleetState },
  access: Access,
  moves: MoveAnnouncer,
  cluster: Cluster | undefined,
): FleetAdmin {
  const { state, authority, files } = identity;
  return {
    state,
    dir,
    authority,
    can: (caller, action) => access.can(caller, action),
    hasBuiltInCa: () => !!authority || files.identity.builtIn,
    signer: () => signerOf(identity, cluster),
    toAuthority: cluster && ((): Promise<Route> => cluster.authority()),
    confirm: async (kind, names) => (await cluster?.confirm(kind, names)) ?? [],
    announceMove: () => announceEverywhere(moves, cluster),
  };
}

/** The parts of a server that its routes under `/_/` read or change. */
export interface AdministeredParts {
  readonly settings: Settings;
  readonly fleet: FleetAdmin;
  readonly report: NodeReport;
  readings(): Readings;
  readonly clients: ClientSources;
  readonly router: Router;
  readonly deployments: ServerDeployments;
  readonly cluster: Cluster | undefined;
  readonly rotating: RotatingServer;
  readonly logs: FleetLogs;
  readonly logViewOf: LogAccess["viewOf"];
  readonly auditReader: AuditReader;
  readonly audit: Audit;
}

export function serverAdminTable(parts: AdministeredParts): AdminTable {
  const { settings, fleet, report, clients, audit } = parts;
  const can =
    (action: TokenAction): TokenCheck =>
    (caller) =>
      fleet.can(caller, action);
  const described = [
    ...fleetRoutes(fleet, !!settings.httpToken),
    backupRoute({ dir: settings.dir, isAdmin: can("admin"), audit }),
  ];
  const routes = [
    ...nodeRoutes(report, parts.readings),
    ...outboxRoutes(report.deferred, parts.cluster, can("read")),
    matchesRoute(parts.router),
    ...deployRoutes(parts.deployments.open, can("deploy"), can("read")),
    ...described,
    ...serverRoutes(clients, described),
    clientMetricsRoute(clients, can("metrics")),
    ...rotationRoutes(parts.fleet, parts.rotating),
    ...logRoutes(parts.logs, { mayRead: can("logs"), isAdmin: can("admin"), viewOf: parts.logViewOf, audit }),
    auditRoute(parts.auditReader, can("audit")),
  ];
  return new AdminTable(routes, (event) => noteDenial(audit, event));
}
