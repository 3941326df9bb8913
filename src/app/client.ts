import type { Settings } from "../config/table.ts";
import { Front, type FrontRoutes } from "../front/front.ts";
import { ClientIdentity } from "../identity/client-identity.ts";
import { Deferred } from "../outbox/deferred.ts";
import { Dialler } from "../pipe/dialler.ts";
import { ServerView } from "../routing/server-view.ts";
import { ToServer } from "../routing/to-server.ts";
import { Exposed } from "./exposed.ts";
import { type LocalRoutes, startLocalFront } from "./local-front.ts";
import { createCore, type Node } from "./node.ts";
import { type NodeView, ownRoutes } from "./own-routes.ts";
import { serverPipe } from "./server-pipe.ts";
import { shutDown } from "./shutdown.ts";

/** Starts the node that dials. Throws `UserError`. */
export async function startClient(settings: Settings, localRoutes: LocalRoutes = {}): Promise<Node> {
  const core = await createCore(settings);
  const { pipes, pipeSettings, meter } = core;

  const toServer = new ToServer(pipes, pipeSettings.timeoutMs);
  const deferred = new Deferred(settings, core.buffers, meter.wrap("sent", toServer.route), toServer);
  const identity = await ClientIdentity.open(settings, pipeSettings.heartbeats.silenceMs, () =>
    toServer.ask("renew", null),
  );

  const serverView = new ServerView(pipes, toServer, core.peerHistory);
  let stopping = false;
  const view: NodeView = {
    ...core,
    deferred,
    identity: () => identity.identity,
    reachable: (selector) => serverView.reachable(selector),
    healthy: () => !stopping && pipes.newest() !== undefined,
  };
  const routes: FrontRoutes = {
    buffers: core.buffers,
    calls: deferred.send,
    own: { ...ownRoutes(view), server: { route: serverView.serverRoute }, clients: { route: serverView.clientRoute } },
  };
  const front = await Front.start(settings, core.guard, routes);
  const exposed = new Exposed(deferred.send);
  await exposed.use(settings);

  const dialler = new Dialler({
    ...pipeSettings,
    plan: () => identity.plan,
    offers: () => core.handlers.own.digest,
    ...serverPipe({ ...core, deferred, toServer, identity }),
  });
  identity.listeners.push((_, credentialsChanged) => {
    for (const pipe of pipes.all) {
      const reason = pipe.certificate && identity.plan.distrust(pipe.certificate);
      if (reason) pipe.close({ code: "revoked", reason });
    }
    if (credentialsChanged) dialler.replace();
  });
  await deferred.start();
  const ingresses = [front, exposed, await startLocalFront(settings, routes, localRoutes)];

  const disconnect = (): void => {
    stopping = true;
    identity.stop();
    dialler.stop();
  };
  return {
    ...view,
    front,
    exposed,
    // Joining goes on behind the front, because it may have to wait for the server.
    failure: identity.join().then(() => dialler.run()),
    announce: () => toServer.announce(core.handlers.own.digest),
    reloadIdentity: () => identity.reload(),
    stop: () => shutDown({ ...view, ingresses, disconnect }),
  };
}
