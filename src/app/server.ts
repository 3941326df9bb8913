import { hostname } from "node:os";
import type { Cluster } from "../cluster/cluster.ts";
import type { Settings } from "../config/table.ts";
import { formatHostPort, type HostPort } from "../event/address.ts";
import { messageOf } from "../event/errors.ts";
import { jsonReply, Refused, refuse } from "../event/failure.ts";
import type { PipeEvent, Reply, Route } from "../event/types.ts";
import type { Authority, Signer } from "../identity/authority.ts";
import { Enrolment } from "../identity/enrolment.ts";
import { Keeper } from "../identity/keeper.ts";
import type { Ledger } from "../identity/ledger.ts";
import { SERVER } from "../identity/names.ts";
import type { Post } from "../outbox/courier.ts";
import type { PeerCertificate } from "../pipe/certificate.ts";
import { lookup } from "../pipe/dial.ts";
import { Listener } from "../pipe/listener.ts";
import type { Farewell, Pipe } from "../pipe/pipe.ts";
import { Access } from "../routing/access.ts";
import { Clients } from "../routing/clients.ts";
import { listClients, rowOf } from "../routing/roster.ts";
import { type Intent, Switchboard } from "../routing/switchboard.ts";
import { question, readOnly, routeTable } from "../routing/table.ts";
import { limited, log } from "../telemetry/log.ts";
import type { Readings } from "../telemetry/metrics.ts";
import { Node } from "./node.ts";
import { prepareServerIdentity, remoteSigner, signingRoutes } from "./server-identity.ts";

/** How soon a change by a `ca` command is noticed. */
const LEDGER_MS = 250;
const EXPIRY_MS = 60_000;
const RENEWAL_PAUSE_MS = 10_000;
/** Of the pipes that share a newcomer's name and address, the newest few are probed. */
const PROBED = 8;

const logRefusal = limited("warn", "refused connections");
const logConnection = limited("info", "connections and disconnections");

/** The node that clients dial. */
export class Server extends Node {
  private readonly access = new Access(this.settings.allow ?? []);
  private ledger!: Ledger;
  private clients!: Clients;
  private switchboard!: Switchboard;
  private authority: Authority | undefined;
  private listener: Listener | undefined;
  private cluster: Cluster | undefined;
  private timers: Timer[] = [];
  private refusals = 0;

  get address(): HostPort {
    return this.listener?.address ?? this.settings.listen;
  }

  override reloadRules({ allow = [] }: Settings): void {
    this.access.rules = allow;
  }

  get healthy(): boolean {
    return this.listener !== undefined && !this.stopping;
  }

  protected send(event: PipeEvent): Promise<Reply> {
    if (event.target) return this.switchboard.toClients(event);
    return Promise.resolve(
      refuse(
        event,
        "NotFound",
        "This is the server's front, where a path is /client/CLIENT/NOUN. /server/NOUN is for a client's front.",
      ),
    );
  }

  protected post(): Omit<Post, "route"> {
    const targetsOf = async (intent: Intent): Promise<string[]> => {
      if (!intent.target)
        throw new Refused("NotFound", "This is the server's front, where a path is /client/CLIENT/NOUN.");
      return this.switchboard.targetsOf(intent);
    };
    return { targetsOf, isDue: (intent) => this.switchboard.isDue(intent), pollMs: 10_000 };
  }

  protected override async prepare(): Promise<void> {
    const { ledger, authority } = await prepareServerIdentity(this.settings);
    this.ledger = ledger;
    this.authority = authority;
    this.clients = new Clients(this.registry, ledger, (name) =>
      this.code.resolver ? this.code.resolver.lookup(name) : lookup(name, 5000),
    );
    this.switchboard = new Switchboard(this.registry, ledger, this.clients, this.access, this.settings.maxBody);
    this.keeper = await Keeper.start(this.settings, {
      changed: ({ credentials }, previous) => {
        if (!Bun.deepEquals(credentials, previous.credentials)) this.listener?.replaceCredentials(credentials);
        this.review(this.registry.pipes);
      },
      renew: ({ certificate }) => this.signer()?.renew(certificate.raw),
    });
    ledger.listeners.push((changed) => {
      const revoked = new Set(changed.flatMap(({ name, generation }) => (generation ? name : [])));
      if (!revoked.size) return;
      this.review([...this.registry.pipes].filter(({ peer }) => revoked.has(peer.name)));
      for (const name of revoked) this.registry.waiting.wake(name);
      this.deferred.wake(revoked);
    });
    if (this.settings.cluster?.length) await this.joinCluster();
  }

  protected async connect(): Promise<void> {
    const enrolment = new Enrolment(() => this.signer());
    const keeper = this.keeper as Keeper;
    this.listener = new Listener(
      {
        ...this.pipeSettings,
        address: this.settings.listen,
        owner: {
          opened: (pipe) => this.onOpened(pipe),
          draining: (pipe) => this.onRetired(pipe),
          closed: (pipe, why) => this.onClosed(pipe, why),
        },
        admit: (certificate) => {
          this.followLedger();
          return this.judge(certificate) ?? this.checkRoom();
        },
        refused: (address, reason) => {
          this.refusals++;
          logRefusal(`Refused a connection: ${reason}`, { address });
        },
        enrol: (channel) => void enrolment.serve(channel),
      },
      keeper.identity.credentials,
    );
    this.timers = [
      setInterval(() => this.followLedger(), LEDGER_MS),
      setInterval(() => this.review(this.registry.pipes), EXPIRY_MS),
    ];
    log.info(`Listening for clients on ${formatHostPort(this.address)}`, { dir: this.settings.dir });
    void keeper.check();
  }

  protected disconnect(): void {
    this.listener?.stop();
    // In a cluster the clients are about to turn up on the other servers, so calls go on waiting for them.
    if (!this.cluster) this.registry.close();
  }

  protected override async leave(deadline: number): Promise<void> {
    await this.cluster?.stop(deadline);
  }

  protected override async close(): Promise<void> {
    for (const timer of this.timers) clearInterval(timer);
    this.ledger.close();
    await super.close();
  }

  protected override ownRoutes(): Record<string, Route> {
    const clients: Route = async ({ query }) =>
      jsonReply(await listClients(this.registry, this.ledger, new URLSearchParams(query), this.cluster));
    return { ...super.ownRoutes(), clients: readOnly(clients), events: (event) => this.events(event) };
  }

  protected override readings(): Readings {
    return {
      ...super.readings(),
      handshakes: { help: "Connections that are not yet pipes.", value: this.listener?.handshakes ?? 0 },
      connections_refused_total: {
        help: "Connections refused for their certificate, or for lack of room.",
        value: this.refusals,
      },
      ...(this.cluster && {
        cluster_connected: { help: "1 while NATS is reachable.", value: Number(this.cluster.up) },
      }),
    };
  }

  private followLedger(): void {
    try {
      this.ledger.refresh();
    } catch (error) {
      logRefusal(`Cannot read the ledger: ${messageOf(error)}`);
    }
  }

  private signer(): Signer | undefined {
    const { cluster, keeper } = this;
    return (
      this.authority ??
      (cluster && keeper?.identity.builtIn ? remoteSigner(keeper.identity, () => cluster.authority()) : undefined)
    );
  }

  private judge(certificate: PeerCertificate): Farewell | undefined {
    const { name, serial } = certificate;
    if (!name || name.length > 255 || /\p{Cc}/u.test(name))
      return { code: "certificate", reason: "the client's certificate has no usable name (CN)" };
    if (name === SERVER || this.ledger.get(name)?.role === "server")
      return { code: "certificate", reason: `the name "${name}" is a server's, and no client may have it` };
    const revoked = this.ledger.revokes(name, serial) || this.keeper?.revokes(certificate);
    return revoked ? { code: "revoked", reason: `the certificate of client "${name}" has been revoked` } : undefined;
  }

  private checkRoom(): Farewell | undefined {
    const { maxClients } = this.settings;
    return this.registry.pipes.size < maxClients
      ? undefined
      : { code: "full", reason: `the server has its ${maxClients} clients (--max-clients)` };
  }

  /** Ends the pipes whose certificates would no longer be let in. */
  private review(pipes: Iterable<Pipe>): void {
    for (const pipe of pipes) {
      const certificate = pipe.certificate as PeerCertificate;
      const verdict = this.judge(certificate);
      if (verdict) pipe.dismiss(verdict);
      else if (certificate.expires < Date.now()) pipe.drain("the client's certificate has expired");
    }
  }

  private onOpened(pipe: Pipe): Route {
    const { peer, certificate } = pipe;
    // The name may have been revoked between the handshake and the hello.
    const verdict = this.judge(certificate as PeerCertificate);
    if (verdict) {
      pipe.dismiss(verdict);
      return async (event) => refuse(event, "Denied", verdict.reason);
    }
    this.probe(peer.name);
    this.ledger.seen(peer.name, peer.address, certificate?.expires ?? null);
    const calls = this.meter.wrap("received", this.switchboard.fromClient(peer, this.attach(pipe)), peer);
    this.cluster?.hold(peer.name, peer.address);
    this.deferred.wake([peer.name, peer.address]);
    logConnection(`${peer.name} connected`, { address: peer.address, protocol: pipe.protocol });
    this.hooks.announce("connection_added", peer, this.registry.pipes.size);
    let control: Route | undefined;
    return (event) => {
      if (!event.control) return calls(event);
      control ??= this.controlFor(pipe);
      return control(event);
    };
  }

  private probe(name: string): void {
    for (const older of this.registry.named(name).slice(-PROBED)) older.probe();
  }

  private onRetired(pipe: Pipe): void {
    this.registry.retire(pipe);
    if (!this.registry.named(pipe.peer.name).length) this.cluster?.release(pipe.peer.name);
  }

  private onClosed(pipe: Pipe, { reason }: Farewell): void {
    const { peer } = pipe;
    if (!this.detach(pipe)) return;
    this.onRetired(pipe);
    this.ledger.seen(
      peer.name,
      peer.address,
      Math.max(pipe.certificate?.expires ?? 0, this.ledger.get(peer.name)?.expires ?? 0),
    );
    logConnection(`${peer.name} disconnected: ${reason}`, { address: peer.address });
    this.hooks.announce("connection_removed", peer, this.registry.pipes.size);
    if (!this.registry.pipes.size) this.hooks.announce("idle", new Date());
  }

  /** What a client may ask of restpipe itself. Who is asking comes from the pipe. */
  private controlFor({ peer, certificate }: Pipe): Route {
    let renewedAt = Number.NEGATIVE_INFINITY;
    const intent = ({ verb, path, target }: Intent): Intent => ({
      verb: String(verb),
      path: String(path),
      target: String(target),
      origin: peer,
    });
    return routeTable({
      renew: question(() => {
        const signer = this.signer();
        if (!signer) throw new Refused("Unavailable", "this server has no built-in CA");
        if (performance.now() - renewedAt < RENEWAL_PAUSE_MS)
          throw new Refused("Busy", "it was asked for a moment ago");
        renewedAt = performance.now();
        return signer.renew((certificate as PeerCertificate).der);
      }),
      targets: question<Intent>((asked) => this.switchboard.targetsOf(intent(asked))),
      due: question<Intent>((asked) => this.switchboard.isDue(intent(asked))),
    });
  }

  /** A deferred event stays with the server that accepted it. */
  private async events(event: PipeEvent): Promise<Reply> {
    const id = event.path.split("/")[1];
    if (!id || !this.cluster || this.deferred.has(id)) return this.deferred.events(event);
    const { answers, unanswered } = await this.cluster.gather<boolean>("has-event", id);
    const owner = answers.find(({ value }) => value);
    if (owner) return owner.route({ ...event, control: true });
    if (unanswered.length)
      throw new Refused("Unavailable", `The event may be on a server that did not answer: ${unanswered.join(", ")}.`);
    return this.deferred.events(event);
  }

  private async joinCluster(): Promise<void> {
    const { settings, ledger, authority } = this;
    const control = routeTable({
      presence: question<string[]>((addresses) => this.clients.presenceAt(addresses)),
      names: question<string>((glob) => this.switchboard.namesMatching(glob)),
      pipes: question(() => Array.from(this.registry.pipes, rowOf)),
      "has-event": question<string>((id) => this.deferred.has(id)),
      events: this.deferred.events,
      ...(authority && signingRoutes(authority)),
    });
    // The hash tells apart servers that were given copies of one identity.
    const place = Bun.hash(`${hostname()} ${settings.dir} ${settings.listen.port}`).toString(36).slice(-5);
    this.cluster = await (await import("../cluster/cluster.ts")).Cluster.start({
      settings,
      ledger,
      label: `${this.keeper?.identity.name.replace(/\s/g, "-")}-${place}`,
      pipes: this.pipeSettings,
      holdsAuthority: authority !== undefined,
      serve: (event) => (event.control ? control(event) : this.clients.fromServer(event)),
      arrived: (name, address) => {
        this.probe(name);
        for (const key of [name, address]) this.registry.waiting.wake(key);
        this.deferred.wake([name, address]);
      },
      connected: () => {
        this.deferred.wake();
        if (this.cluster) void this.keeper?.check();
      },
    });
    this.clients.elsewhere = this.cluster;
  }
}
