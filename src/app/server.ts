import { Access } from "../access/access.ts";
import type { HostPort } from "../base/address.ts";
import type { Settings } from "../config/table.ts";
import { question } from "../event/route-table.ts";
import { Front } from "../front/front.ts";
import { Admission } from "../identity/admission.ts";
import type { Signer } from "../identity/authority.ts";
import { CertificateRenewer } from "../identity/certificate-renewer.ts";
import { Enrolment } from "../identity/enrolment.ts";
import { checkRuleNames } from "../identity/rule-names.ts";
import { openServerIdentity } from "../identity/server-identity.ts";
import { signerOf, signingRoutes } from "../identity/signing.ts";
import { Catalog } from "../offers/catalog.ts";
import { Deferred } from "../outbox/deferred.ts";
import type { AcceptOptions } from "../pipe/accept.ts";
import { ClientFinder } from "../routing/client-finder.ts";
import { Descriptions } from "../routing/descriptions.ts";
import { Router } from "../routing/router.ts";
import { Handshakes } from "../transport/handshakes.ts";
import { clientPipes } from "./client-pipes.ts";
import { Exposed } from "./exposed.ts";
import { type LocalRoutes, startLocalFront } from "./local-front.ts";
import { createCore, type Node } from "./node.ts";
import type { NodeView } from "./own-routes.ts";
import { listenForPipes } from "./pipe-listeners.ts";
import { serverRoutes } from "./server-routes.ts";
import { shutDown } from "./shutdown.ts";

export interface ServerNode extends Node {
  /** Where clients connect. */
  readonly address: HostPort;
}

/** Starts the node that clients dial. Throws `UserError`. */
export async function startServer(settings: Settings, localRoutes: LocalRoutes = {}): Promise<ServerNode> {
  const core = await createCore(settings);
  const { pipes, pipeSettings, handlers, meter } = core;

  // Who may connect.
  const identity = await openServerIdentity(settings);
  const { ledger, authority, files } = identity;
  const admission = new Admission(ledger, files, pipes.all, settings);
  const handshakes = new Handshakes(pipeSettings.heartbeats.silenceMs);
  const cluster = settings.cluster?.length
    ? new (await import("../cluster/cluster.ts")).Cluster(settings, files.identity.name, ledger, pipeSettings)
    : undefined;
  const signer = (): Signer | undefined => signerOf(identity, cluster);
  const renewer = new CertificateRenewer(
    files,
    ({ certificate }) => authority?.renew(certificate.raw, true) ?? signer()?.renew(certificate.raw),
  );

  // Where a call goes.
  const access = new Access([], ledger);
  const useRules = ({ allow = [] }: Settings): void => {
    checkRuleNames(allow, files.identity, (name) => ledger.get(name) !== undefined);
    access.use(allow);
  };
  useRules(settings);
  const finder = new ClientFinder(pipes, ledger, () => handlers.code.resolver, cluster);
  const catalog = new Catalog(ledger.offers);
  const router = new Router(pipes, ledger, finder, access, cluster, core.buffers, catalog, (route) =>
    meter.wrap("sent", route),
  );
  const deferred = new Deferred(settings, core.buffers, meter.wrap("sent", router.fromFront), router, cluster?.claims);
  const descriptions = new Descriptions(catalog, () => handlers.own.offers, ledger, access, cluster);
  const wake = (targets: Iterable<string>): void => {
    for (const target of targets) pipes.waiting.wake(target);
    deferred.wake(targets);
  };
  ledger.onRevoked(wake);
  ledger.labels.register.listeners.push(() => deferred.wake([]));
  ledger.tokens.register.listeners.push(() => deferred.wake());

  // Before any client is let in, so that the first is judged by the cluster's revocations.
  await cluster?.start({
    calls: finder.fromServer,
    questions: {
      ...router.questionsFromServers(),
      ...deferred.questionsFromServers(),
      ...descriptions.questionsFromServers(),
      history: question<string>((name) => core.peerHistory.of(name)),
      ...(authority && signingRoutes(authority)),
    },
    holdsAuthority: authority !== undefined,
    arrived(name, address): void {
      pipes.probe(name);
      wake([name, address]);
    },
    connected(): void {
      deferred.wake();
      void renewer.check();
    },
  });

  // The front before the listener, so that a port that is taken stops the node before any peer has seen it.
  let listening = false;
  const view: NodeView = {
    ...core,
    deferred,
    identity: () => files.identity,
    healthy: () => listening,
    reachable: (selector, caller) => descriptions.ofClients(selector, caller),
    readings: () => ({
      handshakes: { help: "Connections that are not yet pipes.", value: handshakes.size },
      connections_refused_total: {
        help: "Connections refused for their certificate, or for lack of room.",
        value: admission.refusals,
      },
      ...cluster?.readings(),
    }),
  };
  const routes = serverRoutes({ ...view, ledger, access, descriptions, cluster });
  const front = await Front.start(settings, core.guard, routes);
  const exposed = new Exposed(deferred.send);
  await exposed.use(settings);

  const enrolment = new Enrolment(signer);
  const accepting: AcceptOptions = {
    ...pipeSettings,
    handshakes,
    owner: clientPipes({ ...core, deferred, router, admission, catalog, descriptions, cluster, signer }),
    trusted: () => files.identity.credentials,
    admit: (certificate) => admission.admit(certificate),
    refused: (address, reason) => admission.refused(address, reason),
    enrol: (channel) => void enrolment.serve(channel),
  };
  const listener = await listenForPipes(settings, files, accepting);
  listening = true;
  void renewer.check();
  await deferred.start();
  const ingresses = [
    front,
    exposed,
    await startLocalFront(settings, routes, {
      ...localRoutes,
      flush: { route: question(() => ledger.flush()) },
      ...(cluster && { confirm: { route: cluster.confirmRoute } }),
    }),
  ];

  return {
    ...view,
    front,
    exposed,
    address: listener.address,
    reloadIdentity: () => files.reload(),
    reloadRules: useRules,
    async stop(): Promise<void> {
      const disconnect = (): void => {
        listening = false;
        for (const part of [files, renewer, listener]) part.stop();
        handshakes.closeAll();
      };
      await shutDown({ ...view, ingresses, cluster, disconnect, fanOuts: router.fanOuts });
      // A revocation still closes a pipe that is draining, and each that closes is recorded.
      admission.stop();
      catalog.flush();
      ledger.close();
    },
  };
}
