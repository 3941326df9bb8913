import { formatEndpoint } from "../base/address.ts";
import { question, routeTable } from "../event/route-table.ts";
import type { Route } from "../event/types.ts";
import type { ClientIdentity } from "../identity/client/client-identity.ts";
import type { MoveFollower } from "../identity/client/move-follower.ts";
import { renewalAdvice } from "../identity/identity.ts";
import type { DiallerOptions } from "../pipe/dialler.ts";
import type { PipeOwner } from "../pipe/pipe.ts";
import type { ClientRotation } from "../rotation/client-rotation.ts";
import type { RotationNotice } from "../rotation/succession.ts";
import type { ToServer } from "../routing/to-server.ts";
import { faults } from "../telemetry/faults.ts";
import { log } from "../telemetry/log.ts";
import type { Statsd } from "../telemetry/statsd.ts";
import type { ClientDeployments } from "./client-deployments.ts";
import type { PipeService } from "./node.ts";
import type { OwnFacts } from "./own-facts.ts";

/** A failure that stays the same is logged again this often. */
const REMINDER_MS = 600_000;

/** The parts of a client that hear of its pipe, or answer its server's questions. */
interface PipeHelpers {
  readonly deployments: ClientDeployments;
  readonly facts: OwnFacts;
  readonly moving: MoveFollower;
  readonly rotation: ClientRotation;
  readonly logs: Route;
}

/** What a client does when its pipe opens, closes or cannot be made. */
export function serverPipe(
  service: PipeService,
  toServer: ToServer,
  identity: ClientIdentity,
  { deployments, facts, moving, rotation, logs }: PipeHelpers,
  statsd: Statsd,
  absence: { why?: string },
): Pick<DiallerOptions, "owner" | "connected" | "failed"> {
  const { pipes, handlers, deferred } = service;
  const tick = (name: string): void => statsd.series(`client.connect.${name}.tick`).tick();
  const reported = new Map<string, { message: string; at: number }>();
  let downSince = new Date();

  const questions = routeTable({
    offers: question(() => handlers.own.offers),
    deploy: deployments.orders,
    figures: deployments.figures,
    logs,
    rotation: question<RotationNotice>((notice) => rotation.hear(notice)),
    move: question<string[]>((servers) => moving.hear(servers)),
  });
  const owner: PipeOwner = {
    opened(pipe): Route {
      // Any pipe leads to the server, so a handler's call back outlives this one.
      const back: Route = (event) => (pipe.state === "closed" ? toServer.route(event) : pipe.call(event));
      return service.open(
        pipe,
        back,
        questions,
        { inner: (own) => deployments.answering(own) },
        identity.identity?.name,
      );
    },
    draining: (pipe) => pipes.retire(pipe),
    closed(pipe, { code, reason }): void {
      service.close(pipe, reason);
      absence.why = `The pipe closed: ${reason}`;
      if (!pipes.newest()) downSince = new Date();
      if (code === "silent") tick("heartbeat.fail");
      if (code !== "draining") tick("broken");
      log[code === "draining" ? "info" : "warn"](`The pipe closed: ${reason}`);
    },
    heartbeat(ms): void {
      tick("heartbeat.success");
      statsd.series("client.connect.heartbeat.timing").time(ms);
    },
  };

  return {
    owner,

    connected(pipe, server, attempts): void {
      tick("new");
      tick("connected");
      reported.clear();
      log.info(`Connected to ${formatEndpoint(server)}`, { as: identity.identity?.name, protocol: pipe.protocol });
      handlers.announce("connection_success", attempts, downSince);
      if (faults().length) toServer.reportFaults();
      if (handlers.schedules.statuses.length) toServer.reportSchedules(handlers.schedules.statuses);
      moving.worked(server);
      rotation.connected();
      facts.connected();
      deployments.connected();
      deferred.wake();
      void deferred.losses.tell();
      void identity.renewIfDue();
    },

    async failed({ code, message }, server, attempts): Promise<void> {
      tick("new");
      handlers.announce("connection_fail", attempts, downSince);
      await rotation.lockedOut(code, server);
      const spent = code === "revoked" || code === "expired" || code === "lapsed";
      if (code === "lapsed" && (await identity.joinAfterLapse())) return;
      if (spent && (await identity.joinAgain())) return;
      const where = formatEndpoint(server);
      const advice = spent && identity.identity ? renewalAdvice(identity.identity, "client") : undefined;
      absence.why = `Cannot connect to ${where}: ${message}${advice ? `\n${advice}` : ""}`;
      const last = reported.get(where);
      const isNews = message !== last?.message || performance.now() - last.at > REMINDER_MS;
      if (isNews) reported.set(where, { message, at: performance.now() });
      log[isNews ? "warn" : "debug"](`Cannot connect to ${where}: ${message}`, {
        detail: advice,
      });
    },
  };
}
