import type { Cluster } from "../cluster/cluster.ts";
import { refuse } from "../event/failure.ts";
import { question, routeTable } from "../event/route-table.ts";
import { readScheduleStatuses } from "../event/schedule-status.ts";
import type { Route } from "../event/types.ts";
import type { Admission } from "../identity/admission.ts";
import type { Catalog } from "../offers/catalog.ts";
import type { Pipe, PipeOwner } from "../pipe/pipe.ts";
import type { ServerRotation } from "../rotation/server-rotation.ts";
import type { Duplicates } from "../routing/duplicates.ts";
import type { MoveAnnouncer } from "../routing/move-announcer.ts";
import type { Router } from "../routing/router.ts";
import type { Audit } from "../telemetry/audit-entry.ts";
import { boundedFaults } from "../telemetry/faults.ts";
import { limited } from "../telemetry/log.ts";
import type { PipeService } from "./node.ts";
import type { ServerDeployments } from "./server-deployments.ts";
import type { ServerNews } from "./server-news.ts";

const logFault = limited("warn", "faults of clients");
const logRecovery = limited("info", "recoveries of clients");
const logConnection = limited("info", "connections and disconnections");

function hearFaults(pipe: Pipe, given: unknown): void {
  const now = boundedFaults(given);
  for (const detail of now)
    if (!pipe.peerFaults?.includes(detail)) logFault(`${pipe.peer.name} is degraded`, { detail });
  if (pipe.peerFaults && !now.length) logRecovery(`${pipe.peer.name} has recovered`);
  pipe.peerFaults = now.length ? now : undefined;
}

/** The parts of a server that hear of its clients' pipes. */
export interface PipeWatchers {
  readonly admission: Admission;
  readonly router: Router;
  readonly catalog: Catalog;
  readonly deployments: ServerDeployments;
  readonly duplicates: Duplicates;
  readonly moves: MoveAnnouncer;
  readonly rotation: Pick<ServerRotation, "opened">;
  readonly audit: Audit;
  readonly news: ServerNews;
  readonly cluster: Pick<Cluster, "hold" | "release"> | undefined;
}

/** What a server does when a client's pipe opens, drains and closes. */
export function clientPipes(
  service: PipeService,
  { admission, router, catalog, deployments, duplicates, moves, rotation, audit, news, cluster }: PipeWatchers,
  questionsFrom: (pipe: Pipe) => Record<string, Route>,
): PipeOwner {
  const { pipes, handlers, deferred } = service;

  function retire(pipe: Pipe): void {
    pipes.retire(pipe);
    deployments.changed(pipe.peer.name);
    const successor = pipes.named(pipe.peer.name).at(-1);
    if (successor) admission.takesName(successor);
    else cluster?.release(pipe.peer.name);
  }

  return {
    opened(pipe): Route {
      const { peer } = pipe;
      const verdict = admission.opened(pipe);
      if (verdict) return async (event) => refuse(event, "Denied", verdict.reason);
      duplicates.arriving(peer.name);
      // Another pipe with the same name may lead to another host, so `ctx.call` takes only this one.
      const back: Route = (event) => pipe.call(event);
      let table: Route | undefined;
      const questions: Route = (event) => {
        table ??= routeTable({
          ...questionsFrom(pipe),
          faults: question((given) => hearFaults(pipe, given)),
          schedules: question((given) => {
            const statuses = readScheduleStatuses(given);
            news.hearSchedules(peer.name, pipe.peerSchedules, statuses);
            pipe.peerSchedules = statuses;
          }),
          lost: question((given) => news.hearLost(peer.name, given)),
        });
        return table(event);
      };
      const route = service.open(pipe, back, questions, {
        outer: (own) => deployments.gate.holdingBack(router.fromClient(own)),
      });
      void catalog.learn(peer.name, pipe.peerOffers, back);
      deployments.changed(peer.name);
      void moves.tell(pipe);
      cluster?.hold(peer.name, peer.address);
      deferred.wake([peer.name, peer.address]);
      logConnection(`${peer.name} connected`, { address: peer.address, protocol: pipe.protocol });
      audit({
        action: "connect",
        by: `client:${peer.name}`,
        client: peer.name,
        detail: `from ${peer.address}, version ${pipe.peerVersion.slice(0, 40) || "unknown"}`,
      });
      handlers.announce("connection_added", peer, pipes.all.size);
      rotation.opened(pipe);
      return route;
    },

    draining: retire,

    closed(pipe, { reason }): void {
      const { peer } = pipe;
      if (!service.close(pipe, reason)) return;
      retire(pipe);
      admission.closed(pipe);
      logConnection(`${peer.name} disconnected: ${reason}`, { address: peer.address });
      audit({ action: "disconnect", by: `client:${peer.name}`, client: peer.name, detail: reason });
      handlers.announce("connection_removed", peer, pipes.all.size);
      if (!pipes.all.size) handlers.announce("idle", new Date());
    },
  };
}
