import type { Access } from "../access/access.ts";
import type { Cluster } from "../cluster/cluster.ts";
import { RESTPIPE } from "../event/callers.ts";
import { refuse } from "../event/failure.ts";
import { routeTable } from "../event/route-table.ts";
import type { Route } from "../event/types.ts";
import type { Handlers } from "../handlers/handlers.ts";
import type { Admission } from "../identity/admission.ts";
import type { Signer } from "../identity/authority.ts";
import { renewalRoute } from "../identity/signing.ts";
import type { Catalog } from "../offers/catalog.ts";
import type { Deferred } from "../outbox/deferred.ts";
import type { Pipe, PipeOwner } from "../pipe/pipe.ts";
import type { Descriptions } from "../routing/descriptions.ts";
import type { PeerHistory } from "../routing/peer-history.ts";
import type { PipeTable } from "../routing/pipe-table.ts";
import type { Router } from "../routing/router.ts";
import type { CallMeter } from "../telemetry/calls.ts";
import { limited } from "../telemetry/log.ts";
import type { PeerCertificate } from "../transport/tls/certificate.ts";
import type { Attach } from "./node.ts";

export interface ServerParts {
  readonly pipes: PipeTable;
  readonly history: PeerHistory;
  readonly handlers: Handlers;
  readonly meter: CallMeter;
  readonly attach: Attach;
  readonly access: Access;
  readonly deferred: Deferred;
  readonly router: Router;
  readonly admission: Admission;
  readonly catalog: Catalog;
  readonly descriptions: Descriptions;
  readonly cluster: Cluster | undefined;
  signer(): Signer | undefined;
}

const logConnection = limited("info", "connections and disconnections");

/** What a server does when a client's pipe opens, drains and closes. */
export function clientPipes(server: ServerParts): PipeOwner {
  const {
    pipes,
    history,
    handlers,
    meter,
    attach,
    access,
    deferred,
    router,
    admission,
    catalog,
    descriptions,
    cluster,
    signer,
  } = server;

  function retire(pipe: Pipe): void {
    pipes.retire(pipe);
    if (!pipes.named(pipe.peer.name).length) cluster?.release(pipe.peer.name);
  }

  /** What a client may ask of restpipe itself. */
  function questionsFrom(pipe: Pipe): Route {
    const { peer, certificate } = pipe;
    return routeTable({
      renew: renewalRoute(certificate as PeerCertificate, signer),
      ...router.questionsFrom(peer),
      ...descriptions.questionsFrom(pipe, access.viewOf({ kind: "client", peer, permit: [] })),
    });
  }

  return {
    opened(pipe): Route {
      const { peer } = pipe;
      const verdict = admission.opened(pipe);
      if (verdict) return async (event) => refuse(event, "Denied", verdict.reason);
      pipes.probe(peer.name);
      // A namesake may be another host, so a handler's call back takes only this pipe.
      const own = attach(pipe, (event) => pipe.call(event));
      const calls = meter.wrap("received", router.fromClient(own), peer);
      void catalog.learn(peer.name, pipe.peerOffers, (event) => pipe.call(event));
      cluster?.hold(peer.name, peer.address);
      deferred.wake([peer.name, peer.address]);
      logConnection(`${peer.name} connected`, { address: peer.address, protocol: pipe.protocol });
      handlers.hooks.announce("connection_added", peer, pipes.all.size);
      let questions: Route | undefined;
      return (event) => {
        if (event.caller !== RESTPIPE) return calls(event);
        questions ??= questionsFrom(pipe);
        return questions(event);
      };
    },

    draining: retire,

    closed(pipe, { reason }): void {
      const { peer } = pipe;
      if (!pipes.remove(pipe)) return;
      retire(pipe);
      admission.closed(pipe);
      history.closed(pipe, reason);
      logConnection(`${peer.name} disconnected: ${reason}`, { address: peer.address });
      handlers.hooks.announce("connection_removed", peer, pipes.all.size);
      if (!pipes.all.size) handlers.hooks.announce("idle", new Date());
    },
  };
}
