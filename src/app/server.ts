import { Access } from "../access/access.ts";
import type { TokenAction } from "../access/known-names.ts";
import { auditRoute } from "../admin/audit-routes.ts";
import type { ClientSources } from "../admin/client-routes.ts";
import { clientMetricsRoute, matchesRoute, serverRoutes } from "../admin/client-routes.ts";
import { deployRoutes } from "../admin/deploy-routes.ts";
import { inviteRoute, moveRoute } from "../admin/join-routes.ts";
import { localRoutes, type ProcessControl } from "../admin/local-routes.ts";
import { nodeRoutes } from "../admin/node-routes.ts";
import { outboxRoutes } from "../admin/outbox-routes.ts";
import { AdminTable } from "../admin/table.ts";
import { audited, noteDenial } from "../audit/calls.ts";
import { AuditReader } from "../audit/reading.ts";
import { AuditTrail } from "../audit/trail.ts";
import type { HostPort } from "../base/address.ts";
import type { FactsMessage } from "../base/facts.ts";
import { VERSION } from "../base/version.ts";
import type { Settings } from "../config/table.ts";
import { FRONT } from "../event/callers.ts";
import { question } from "../event/route-table.ts";
import type { Caller } from "../event/types.ts";
import type { FleetKnowledge } from "../expose/listener.ts";
import { Admission } from "../identity/admission.ts";
import type { Signer } from "../identity/authority.ts";
import { CertificateRenewer } from "../identity/certificate-renewer.ts";
import { Enrolment } from "../identity/enrolment.ts";
import { Housekeeping } from "../identity/housekeeping.ts";
import { checkRuleNames } from "../identity/rule-names.ts";
import { openServerIdentity } from "../identity/server-identity.ts";
import { renewalRoute, signerOf, signingRoutes } from "../identity/signing.ts";
import { Catalog } from "../offers/catalog.ts";
import { Deferred } from "../outbox/deferred.ts";
import type { AcceptOptions } from "../pipe/accept.ts";
import { ClientFinder } from "../routing/client-finder.ts";
import { ClientRoster } from "../routing/client-list.ts";
import { Descriptions } from "../routing/descriptions.ts";
import { Duplicates } from "../routing/duplicates.ts";
import { MoveAnnouncer } from "../routing/move-announcer.ts";
import { connectedNames } from "../routing/other-servers.ts";
import { Router } from "../routing/router.ts";
import { BY_ITSELF } from "../telemetry/audit-entry.ts";
import type { Readings } from "../telemetry/metrics.ts";
import { Handshakes } from "../transport/handshakes.ts";
import type { PeerCertificate } from "../transport/tls/certificate.ts";
import { clientPipes } from "./client-pipes.ts";
import { Ingresses } from "./ingresses.ts";
import { commonParts, type Node, PipeService } from "./node.ts";
import { listenForPipes } from "./pipe-listeners.ts";
import { ServerDeployments } from "./server-deployments.ts";
import { shutDown } from "./shutdown.ts";

/** A host that is away for this many heartbeat timeouts loses its place in a rollout. */
const LOST_AFTER_TIMEOUTS = 6;

export interface ServerNode extends Node {
  /** Where clients connect. */
  readonly address: HostPort;
}

/** Starts the node that clients dial. A `transient` one has an identity that ends with it. Throws `UserError`. */
export async function startServer(
  settings: Settings,
  control?: ProcessControl,
  transient?: boolean,
): Promise<ServerNode> {
  const { buffers, statsd, meter, pipes, history, pipeSettings, handlers } = await commonParts(settings);

  // Who may connect.
  const identity = await openServerIdentity(settings);
  const { ledger, authority, files } = identity;
  ledger.notes.actor = BY_ITSELF;
  const trail = new AuditTrail(settings.dir, settings.auditKeep * 1000, ledger.notes);
  const { note: audit } = trail;
  ledger.tokens.lapsed = ({ name }, detail): void =>
    audit({ action: "deny", by: `token:${name}`, outcome: "denied", detail });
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

  const duplicates = new Duplicates(pipes, cluster);
  const moves = new MoveAnnouncer(pipes, () => ledger.notices.get("servers")?.servers);

  // Where a call goes.
  const access = new Access(ledger, async () => (await connectedNames(pipes, cluster)).names);
  const useRules = ({ allow = [] }: Settings): void => {
    checkRuleNames(allow, files.identity, (name) => ledger.get(name) !== undefined);
    access.use(allow);
  };
  useRules(settings);
  const finder = new ClientFinder(pipes, ledger, () => handlers.code.resolver, cluster);
  const catalog = new Catalog(ledger.offers);
  const router = new Router(pipes, ledger, finder, access, cluster, buffers, catalog, (route) =>
    audited(audit, meter.wrap("sent", route)),
  );
  const descriptions = new Descriptions(catalog, () => handlers.own.offers, cluster);
  const deployments: ServerDeployments = new ServerDeployments(ledger, cluster, (path) => deferred.queuedBodies(path), {
    dir: settings.dir,
    transient,
    audit,
    pipes,
    graceMs: LOST_AFTER_TIMEOUTS * pipeSettings.heartbeats.silenceMs,
    authorities: () => files.identity.authorities,
    offersOf: (selector) => descriptions.ofClients(selector, access.viewOf(FRONT)),
    caughtUp: (hosts) => deferred.wake(hosts),
  });
  const direct = deployments.holdingBack(meter.wrap("sent", router.fromFront));
  const deferred: Deferred = new Deferred(settings, buffers, direct, router, cluster?.claims, audit);
  const housekeeping = new Housekeeping(
    ledger,
    { isConnected: (name) => pipes.named(name).length > 0, leaveOf: (name) => deployments.leaveOf(name) },
    cluster,
    !!authority,
  );
  await housekeeping.start();
  const calls = audited(audit, deferred.send);
  const wake = (targets: Iterable<string>): void => {
    for (const target of targets) pipes.waiting.wake(target);
    deferred.wake(targets);
  };
  meter.onNoPipe = (name, ms): void => ledger.get(name) && history.missed(name, ms);
  ledger.onRevoked(wake);
  ledger.onForgotten((names) => {
    // After the pipes that this ends have been recorded.
    for (const name of names) for (const part of [catalog, history]) part.forget(name);
    wake(names);
  });
  ledger.notices.register.listeners.push(() => void moves.tellAll());
  ledger.labels.register.listeners.push((_, more) => more || deferred.wake([]));
  ledger.tokens.register.listeners.push(() => deferred.wake());

  // What the front tells.
  let listening = false;
  const healthy = (): boolean => listening;
  const readings = (): Readings => ({
    handshakes: { help: "Connections that are not yet pipes.", value: handshakes.size },
    connections_refused_total: {
      help: "Connections refused for their certificate, or for lack of room.",
      value: admission.refusals,
    },
    duplicate_names: { help: "Names under which two hosts are alive.", value: duplicates.flagged.size },
    pending_hosts: { help: "Hosts that wait for `ca approve`.", value: ledger.pending().length },
    ...cluster?.readings(),
    ...handlers.isolation?.readings(),
    ...deployments.readings(),
    ...trail.readings(),
  });
  const can =
    (action: TokenAction) =>
    (caller: Caller): boolean =>
      access.can(caller, action);
  const auditReader = new AuditReader(trail, cluster);
  const sources: ClientSources = {
    viewOf: (caller, call) => access.viewOf(caller, call),
    roster: new ClientRoster(pipes, cluster),
    descriptions,
    historyOf: (name) => history.acrossServers(name, cluster),
    ownOffers: () => handlers.own.offers,
  };
  const admin = new AdminTable(
    [
      ...nodeRoutes(
        {
          role: "server",
          pipes,
          meter,
          buffers,
          deferred,
          identity: () => files.identity,
          healthy,
          calls,
          deploys: () => ledger.deployments.all().length > 0,
          can: (caller, action) => access.can(caller, action),
        },
        readings,
      ),
      ...outboxRoutes(deferred, cluster),
      matchesRoute(router),
      ...deployRoutes(deployments.open, can("deploy")),
      inviteRoute(signer, can("invite"), !!settings.httpToken),
      ...serverRoutes(sources),
      clientMetricsRoute(sources, can("metrics")),
      auditRoute(auditReader, can("audit")),
    ],
    (event) => noteDenial(audit, event),
  );

  // Before any client is let in, so that the first is judged by the cluster's revocations.
  await cluster?.start({
    calls: finder.fromServer,
    questions: {
      ...router.questionsFromServers(),
      ...deferred.questionsFromServers(),
      ...descriptions.questionsFromServers(),
      ...deployments.questionsFromServers(),
      events: admin.route,
      jobs: admin.route,
      audit: auditReader.fromServer,
      challenge: question<string>((token) => ingresses.answerTo(token)),
      absences: housekeeping.absences,
      move: question(() => moves.tellAll()),
      history: question<string>((name) => history.of(name)),
      ...(authority && signingRoutes(authority)),
    },
    holdsAuthority: authority !== undefined,
    arrived(name, address): void {
      duplicates.arriving(name);
      wake([name, address]);
    },
    connected(): void {
      deferred.wake();
      void renewer.check();
    },
  });

  await deployments.start();

  // The front before the listener, so that a port that is taken stops the node before any peer has seen it.
  const fleet: FleetKnowledge = {
    hasClient(name): boolean {
      const known = ledger.get(name);
      return known?.role === "client" && !known.revoked && (known.expires !== null || !!ledger.facts.versionOf(name));
    },
    challengeElsewhere: async (token) =>
      (await cluster?.gather<string | null>("challenge", token))?.answers.find(({ value }) => value)?.value ??
      undefined,
  };
  const ingresses: Ingresses = await Ingresses.open(settings, {
    calls,
    admin,
    buffers,
    tokens: ledger.tokens,
    fleet,
  });

  const service = new PipeService(pipes, handlers, deferred, meter, history, pipeSettings.timeoutMs);
  const enrolment = new Enrolment(signer);
  const accepting: AcceptOptions = {
    ...pipeSettings,
    handshakes,
    owner: clientPipes(
      service,
      { admission, router, catalog, deployments, duplicates, moves, audit, cluster },
      (pipe) => ({
        renew: renewalRoute(pipe.certificate as PeerCertificate, signer),
        ...router.questionsFrom(pipe.peer),
        ...deployments.questionsFrom(pipe),
        facts: question<FactsMessage>((message) => ledger.facts.hear(pipe.peer.name, Object(message))),
        ...descriptions.questionsFrom(pipe, access.viewOf({ kind: "client", peer: pipe.peer, permit: [] })),
      }),
    ),
    trusted: () => files.identity.credentials,
    admit: (certificate) => admission.admit(certificate),
    refused: (address, reason) => admission.refused(address, reason),
    enrol: (channel) => void enrolment.serve(channel),
  };
  const listener = await listenForPipes(settings, files, accepting);
  listening = true;
  audit({ action: "start", by: BY_ITSELF, detail: `version ${VERSION}` });
  void trail.run();
  void renewer.check();
  await deferred.start();
  await ingresses.openLocal([
    ...localRoutes(control, ledger, cluster?.confirmRoute),
    inviteRoute(signer, can("invite"), true),
    moveRoute(ledger, moves, cluster),
  ]);

  return {
    settings,
    pipes,
    handlers,
    healthy,
    ingresses,
    audit,
    address: listener.address,
    reloadIdentity: () => files.reload(),
    reloadRules: useRules,
    async stop(): Promise<void> {
      const disconnect = (): void => {
        listening = false;
        for (const part of [files, renewer, listener, deployments, housekeeping]) part.stop();
        handshakes.closeAll();
      };
      await shutDown(settings, service, ingresses, statsd, disconnect, cluster, router.fanOuts);
      // A revocation still closes a pipe that is draining, and each that closes is recorded.
      admission.stop();
      catalog.flush();
      audit({ action: "stop", by: BY_ITSELF });
      await trail.close();
      ledger.close();
    },
  };
}
