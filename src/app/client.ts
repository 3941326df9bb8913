import { clientRoutes, matchesRoute } from "../admin/client-routes.ts";
import { localRoutes, type ProcessControl } from "../admin/local-routes.ts";
import { nodeRoutes } from "../admin/node-routes.ts";
import { outboxRoutes } from "../admin/outbox-routes.ts";
import { AdminTable } from "../admin/table.ts";
import { SERVER } from "../base/names.ts";
import type { Settings } from "../config/table.ts";
import type { SettingsProcess } from "../deploy/host/node-settings.ts";
import type { UpgradeProcess } from "../deploy/upgrade/host-upgrade.ts";
import { ClientIdentity } from "../identity/client/client-identity.ts";
import { MoveFollower } from "../identity/client/move-follower.ts";
import { logsQuestion } from "../logs/fleet-logs.ts";
import { Deferred } from "../outbox/deferred.ts";
import { Dialler } from "../pipe/dialler.ts";
import { ClientRotation } from "../rotation/client-rotation.ts";
import { ServerView } from "../routing/server-view.ts";
import { ToServer } from "../routing/to-server.ts";
import { faultListeners } from "../telemetry/faults.ts";
import { ClientDeployments } from "./client-deployments.ts";
import { Ingresses } from "./ingresses.ts";
import { commonParts, type Node, PipeService } from "./node.ts";
import { OwnFacts } from "./own-facts.ts";
import { serverPipe } from "./server-pipe.ts";
import { shutDown } from "./shutdown.ts";

/** Starts the node that dials. Throws `UserError`. */
export async function startClient(
  settings: Settings,
  control?: ProcessControl,
  own?: { readonly upgrade: UpgradeProcess; readonly settings: SettingsProcess },
): Promise<Node> {
  const { buffers, statsd, meter, pipes, history, pipeSettings, handlers } = await commonParts(settings);

  const toServer = new ToServer(pipes, pipeSettings.timeoutMs);
  const deferred = new Deferred(settings, buffers, meter.wrap("sent", toServer.route), toServer);
  deferred.losses.canTell = () => !!pipes.newest();
  deferred.losses.report = (lost) => toServer.reportLost(lost);
  const identity = await ClientIdentity.open(settings, pipeSettings.heartbeats.answerMs, () =>
    toServer.ask("renew", null),
  );

  const facts = new OwnFacts(handlers, pipes, settings.metered);
  const moving = new MoveFollower(settings.dir, identity, pipeSettings);
  const rotation: ClientRotation = new ClientRotation(settings, {
    identity,
    pipeSettings,
    trusted: () => deployments.trustedKeys(),
    ask: (request) => toServer.ask("recertify", request),
  });
  const announce = async (): Promise<void> =>
    void (await Promise.all([toServer.announce(handlers.own.digest), facts.refresh()]));
  const deployments = new ClientDeployments(settings, handlers, buffers, {
    chain: () => identity.identity?.chain ?? [],
    pipe: () => pipes.newest(),
    upgrade: own?.upgrade,
    settingsProcess: own?.settings,
    formerFleet: (trusted) => rotation.formerFleet(trusted),
    identity: () => rotation.signersIdentity,
    name: () => identity.identity?.name ?? "",
    factsFor: (deployment) => facts.snapshot(handlers.codeOf(deployment)),
    health: () => handlers.health(),
    announce,
  });
  await handlers.open(deferred.send);
  await deployments.start();

  meter.noPipeListeners.push((target, ms) => target || history.missed(SERVER, ms));
  let stopping = false;
  const absence: { why?: string } = {};
  const healthy = (): boolean => !stopping && pipes.newest() !== undefined;
  const admin = new AdminTable([
    ...nodeRoutes(
      {
        role: "client",
        pipes,
        meter,
        buffers,
        deferred,
        identity: () => identity.identity,
        healthy,
        whyAbsent: () => absence.why,
      },
      () => ({ ...handlers.readings(), ...deployments.readings() }),
    ),
    ...outboxRoutes(deferred),
    matchesRoute(toServer),
    ...clientRoutes(new ServerView(pipes, toServer, history)),
  ]);
  const ingresses = await Ingresses.open(settings, { calls: handlers.self.before(deferred.send), admin, buffers });

  const service = new PipeService(pipes, handlers, deferred, meter, history, pipeSettings.timeoutMs);
  const dialler = new Dialler({
    ...pipeSettings,
    plan: () => identity.plan,
    offers: () => handlers.own.digest,
    ...serverPipe(
      service,
      toServer,
      identity,
      { deployments, facts, moving, rotation, logs: logsQuestion(control?.log) },
      statsd,
      absence,
    ),
  });
  identity.listeners.push((_, credentialsChanged) => {
    for (const pipe of pipes.all) {
      const reason = pipe.certificate && identity.plan.distrust(pipe.certificate);
      if (reason) pipe.close({ code: "revoked", reason });
    }
    if (credentialsChanged) dialler.replace();
  });
  handlers.restartListeners.push(announce);
  handlers.schedules.listeners.push(() => toServer.reportSchedules(handlers.schedules.statuses));
  faultListeners.push(() => toServer.reportFaults());
  await deferred.start();
  await ingresses.openLocal(localRoutes(control));

  const disconnect = (): void => {
    stopping = true;
    for (const part of [identity, deployments, facts, moving, dialler]) part.stop();
  };
  return {
    settings,
    pipes,
    handlers,
    healthy,
    ingresses,
    // Joining goes on behind the front, because it may have to wait for the server.
    failure: identity.join().then(() => dialler.run()),
    announce,
    reloadIdentity: () => identity.reload(),
    reloadTrust: (next) => deployments.reload(next),
    stop: () => shutDown(settings, service, ingresses, statsd, disconnect),
  };
}
