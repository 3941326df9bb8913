import { Access } from "../access/access.ts";
import { PASSED_ON } from "../admin/fleet/fleet-route.ts";
import { localRoutes, type ProcessControl } from "../admin/local-routes.ts";
import { releasedCommandRoutes } from "../admin/released-command-routes.ts";
import { audited } from "../audit/calls.ts";
import { AuditReader } from "../audit/reading.ts";
import { AuditTrail } from "../audit/trail.ts";
import type { HostPort } from "../base/address.ts";
import type { FactsMessage } from "../base/facts.ts";
import { VERSION } from "../base/version.ts";
import type { Settings } from "../config/table.ts";
import { FRONT } from "../event/callers.ts";
import { question } from "../event/route-table.ts";
import type { Route } from "../event/types.ts";
import type { FleetKnowledge } from "../expose/listener.ts";
import type { KnownTokens } from "../front/token-calls.ts";
import { Admission } from "../identity/admission.ts";
import { renewalRoute, signerOf, signingRoutes } from "../identity/ca/signing.ts";
import { CertificateRenewer } from "../identity/certificate-renewer.ts";
import { Enrolment } from "../identity/joining/enrolment.ts";
import { Housekeeping } from "../identity/names/housekeeping.ts";
import { checkRuleNames } from "../identity/names/rule-names.ts";
import { openServerIdentity } from "../identity/server-identity.ts";
import { FleetLogs } from "../logs/fleet-logs.ts";
import { Catalog } from "../offers/catalog.ts";
import { Deferred } from "../outbox/deferred.ts";
import type { AcceptOptions } from "../pipe/accept.ts";
import { ServerRotation } from "../rotation/server-rotation.ts";
import { ClientFinder } from "../routing/client-finder.ts";
import { ClientRoster } from "../routing/client-list.ts";
import { Descriptions } from "../routing/descriptions.ts";
import { Duplicates } from "../routing/duplicates.ts";
import { MoveAnnouncer } from "../routing/move-announcer.ts";
import { connectedNames } from "../routing/other-servers.ts";
import { Router } from "../routing/router.ts";
import { Ledger } from "../storage/ledger.ts";
import { BY_ITSELF } from "../telemetry/audit-entry.ts";
import type { Readings } from "../telemetry/metrics.ts";
import { Handshakes } from "../transport/handshakes.ts";
import type { PeerCertificate } from "../transport/tls/certificate.ts";
import { clientPipes } from "./client-pipes.ts";
import { fleetStateIn } from "./fleet-state.ts";
import { Ingresses } from "./ingresses.ts";
import { commonParts, type Node, PipeService } from "./node.ts";
import { listenForPipes } from "./pipe-listeners.ts";
import { runningFleetAdmin, serverAdminTable } from "./server-admin.ts";
import { DeploymentGate, ServerDeployments } from "./server-deployments.ts";
import { ServerNews } from "./server-news.ts";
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
  const identity = await openServerIdentity(settings, () =>
    Ledger.openOrCopy(settings.dir, "server").then(fleetStateIn),
  );
  const { state, authority, files } = identity;
  const { ledger, names, known, labels, facts, tokens } = state;
  await state.relabelling.resume();
  const trail = new AuditTrail(settings.dir, settings.auditKeep * 1000, state.auditEntries);
  const { note: audit } = trail;
  const admission = new Admission(state, files, pipes.all, settings);
  const handshakes = new Handshakes(pipeSettings.heartbeats.silenceMs);
  const cluster = settings.cluster?.length
    ? new (await import("../cluster/cluster.ts")).Cluster(
        settings,
        files.identity.name,
        { names: names.shared, registers: ledger.registers },
        pipeSettings,
      )
    : undefined;
  const signer = (): ReturnType<typeof signerOf> => signerOf(identity, cluster);
  const renewer = new CertificateRenewer(
    files,
    ({ certificate }) => authority?.renew(certificate.raw, true) ?? signer()?.renew(certificate.raw),
  );

  const rotation = new ServerRotation(
    settings,
    identity,
    pipes.all,
    cluster && ((): Promise<Route> => cluster.authority()),
  );

  const duplicates = new Duplicates(pipes, cluster);
  const moves = new MoveAnnouncer(pipes, state.newAddresses);

  // Where a call goes.
  const access = new Access(known, async () => (await connectedNames(pipes, cluster)).names);
  const useRules = ({ allow = [] }: Settings): void => {
    checkRuleNames(allow, files.identity, (name) => names.get(name) !== undefined);
    access.use(allow);
  };
  useRules(settings);
  const finder = new ClientFinder(pipes, known, () => handlers.code.resolver, cluster);
  const catalog = new Catalog(state.offers);
  const router = new Router(pipes, known, finder, access, cluster, buffers, catalog, (route) =>
    audited(audit, meter.wrap("sent", route)),
  );
  const descriptions = new Descriptions(catalog, () => handlers.own.offers, cluster);
  const gate = new DeploymentGate();
  const direct = gate.holdingBack(meter.wrap("sent", router.fromFront));
  const deferred = new Deferred(settings, buffers, direct, router, cluster?.claims, audit);
  const deployments = new ServerDeployments(state, cluster, deferred, gate, {
    dir: settings.dir,
    transient,
    audit,
    pipes,
    graceMs: LOST_AFTER_TIMEOUTS * pipeSettings.heartbeats.silenceMs,
    authorities: () => files.identity.authorities,
    lineage: () => state.rotation.latest?.lineage,
    offersOf: (selector) => descriptions.ofClients(selector, access.viewOf(FRONT)),
  });
  const news = new ServerNews(settings.dir, trail, handlers, deferred.losses);
  const logs = new FleetLogs(control?.log, {
    pipeTo: (name) => pipes.named(name).at(-1),
    elsewhere: (name) => cluster?.find(name),
  });
  const housekeeping = new Housekeeping(
    state,
    { isConnected: (name) => pipes.named(name).length > 0, leaveOf: (name) => deployments.leaveOf(name) },
    cluster,
    !!authority,
  );
  await housekeeping.start();
  await handlers.open(deferred.send);
  const calls = audited(audit, handlers.self.before(deferred.send));
  const wake = (targets: Iterable<string>): void => {
    for (const target of targets) pipes.waiting.wake(target);
    deferred.wake(targets);
  };
  meter.noPipeListeners.push((name, ms) => names.get(name) && history.missed(name, ms));
  names.onRevoked(wake);
  names.onForgotten((forgotten) => {
    // This comes after the pipes that it ends have been recorded.
    for (const name of forgotten) for (const part of [catalog, history]) part.forget(name);
    wake(forgotten);
  });
  labels.listeners.push(() => deferred.wake([]));
  tokens.register.listeners.push(() => deferred.wake());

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
    pending_hosts: { help: "Hosts that wait for `ca approve`.", value: known.pending().length },
    ...cluster?.readings(),
    ...handlers.readings(),
    ...deployments.readings(),
    ...trail.readings(),
    ...news.readings(),
  });
  const auditReader = new AuditReader(trail, cluster);
  const fleetAdmin = runningFleetAdmin(settings.dir, identity, access, moves, cluster);
  const admin = serverAdminTable({
    settings,
    fleet: fleetAdmin,
    report: {
      role: "server",
      pipes,
      meter,
      buffers,
      deferred,
      identity: () => files.identity,
      healthy,
      calls,
      deploys: () => state.deploy.deployments.all().length > 0,
      can: fleetAdmin.can,
    },
    readings,
    clients: {
      viewOf: (caller, call) => access.viewOf(caller, call),
      callableOn: (name, caller) => access.callableOn(name, caller),
      roster: new ClientRoster(pipes, cluster),
      descriptions,
      historyOf: (name) => history.acrossServers(name, cluster),
      ownOffers: () => handlers.own.offers,
      ownSchedules: () => handlers.schedules.statuses,
    },
    router,
    deployments,
    cluster,
    logs,
    rotating: {
      rotation,
      state,
      identity: () => files.identity,
      connected: async () => (await connectedNames(pipes, cluster)).names,
    },
    logViewOf: (caller) => access.logViewOf(caller),
    auditReader,
    audit,
  });

  // The cluster starts before any client is let in, so that the first is judged by the cluster's revocations.
  await cluster?.start({
    calls: finder.fromServer,
    questions: {
      ...router.questionsFromServers(),
      ...deferred.questionsFromServers(),
      ...descriptions.questionsFromServers(),
      ...deployments.questionsFromServers(),
      events: admin.route,
      jobs: admin.route,
      [PASSED_ON]: (event) => admin.route({ ...event, path: event.path.slice(PASSED_ON.length + 1) }),
      audit: auditReader.fromServer,
      logs: logs.fromServer,
      absences: housekeeping.absences,
      move: question(() => moves.tellAll()),
      history: question<string>((name) => history.of(name)),
      ...(authority && { ...signingRoutes(authority), recertify: rotation.recertifying }),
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

  await rotation.start();
  await deployments.start();

  // The front before the listener, so that a port that is taken stops the node before any peer has seen it.
  const fleet: FleetKnowledge = {
    hasClient(name): boolean {
      const entry = names.get(name);
      return entry?.role === "client" && !entry.revoked && (entry.expires !== null || !!facts.versionOf(name));
    },
    challengeElsewhere: async (token) =>
      (await cluster?.gather<string | null>("challenge", token))?.answers.find(({ value }) => value)?.value ??
      undefined,
  };
  const frontTokens: KnownTokens = {
    resembles: (text) => tokens.resembles(text),
    find: (text) => tokens.find(text),
    get: (id) => tokens.get(id),
    lapsed: ({ name }, detail) => audit({ action: "deny", by: `token:${name}`, outcome: "denied", detail }),
  };
  const ingresses = await Ingresses.open(settings, { calls, admin, buffers, tokens: frontTokens, fleet });
  cluster?.takeQuestions({ challenge: question<string>((token) => ingresses.answerTo(token)) });

  const service = new PipeService(pipes, handlers, deferred, meter, history, pipeSettings.timeoutMs);
  const enrolment = new Enrolment(signer, rotation);
  const accepting: AcceptOptions = {
    ...pipeSettings,
    longestPauseOf: (name) => housekeeping.longestPauseOf(name),
    handshakes,
    owner: clientPipes(
      service,
      { admission, router, catalog, deployments, duplicates, moves, rotation, audit, news, cluster },
      (pipe) => ({
        renew: renewalRoute(pipe.certificate as PeerCertificate, signer),
        recertify: rotation.recertifying,
        ...router.questionsFrom(pipe.peer),
        ...deployments.questionsFrom(pipe),
        facts: question<FactsMessage>((message) => facts.hear(pipe.peer.name, Object(message))),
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
  news.start();
  void renewer.check();
  await deferred.start();
  await ingresses.openLocal([...localRoutes(control), ...releasedCommandRoutes(fleetAdmin)]);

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
        for (const part of [files, renewer, listener, deployments, housekeeping, logs, news, rotation]) part.stop();
        handshakes.closeAll();
      };
      await shutDown(settings, service, ingresses, statsd, disconnect, cluster, router.fanOuts);
      // A revocation still closes a pipe that is draining, and each that closes is recorded.
      admission.stop();
      catalog.flush();
      audit({ action: "stop", by: BY_ITSELF });
      await news.saved();
      await trail.close();
      ledger.close();
    },
  };
}
