import { hostname } from "node:os";
import { type ConnectionOptions, connect, type NatsConnection, type Subscription } from "@nats-io/transport-node";
import { ignore, messageOf } from "../base/errors.ts";
import { until, within } from "../base/wait.ts";
import type { Settings } from "../config/table.ts";
import { askControl } from "../event/create.ts";
import { Refused } from "../event/failure.ts";
import type { Gathered } from "../event/route-table.ts";
import { routeTable } from "../event/route-table.ts";
import type { Route } from "../event/types.ts";
import type { PipeSettings } from "../pipe/open.ts";
import type { Pipe } from "../pipe/pipe.ts";
import { log } from "../telemetry/log.ts";
import type { Readings } from "../telemetry/metrics.ts";
import { connectionOptions, LEAVE_MS, REDIAL_MS } from "./connect.ts";
import { ASK_MS, ServerPipes } from "./server-pipes.ts";
import type { SharedLedger } from "./shared-state.ts";
import { SharedState } from "./shared-state.ts";
import { type Subjects, subjectsOf } from "./subjects.ts";

/** What this server does for the others. */
export interface Member {
  /** For a call that another server passes on. */
  readonly calls: Route;
  /** By name: the questions that `gather` and `authority` put to it. */
  readonly questions: Record<string, Route>;
  readonly holdsAuthority: boolean;
  /** A client has connected to another server. */
  arrived(name: string, address: string): void;
  /** NATS is there, for the first time or again. */
  connected(): void;
}

/** A stale entry costs one more hop, since the server that it names passes the event on. */
const REMEMBER_MS = 2000;
const GATHER_MS = 3000;
const FIRST_CONNECTION_MS = 3000;
/** A server whose pipe has a newer namesake elsewhere answers this late, so that the newest is found first. */
const SUPERSEDED_MS = 100;

interface Joined {
  readonly nats: NatsConnection;
  readonly pipes: ServerPipes;
  readonly shared: SharedState;
  readonly member: Member;
}

function routeOver(pipe: Pipe): Route {
  return (event) => pipe.call(event);
}

/** Makes this server one of several. NATS knows who is where: a server subscribes to the name of each of its clients. */
export class Cluster {
  /** This server, the same across restarts. */
  readonly label: string;
  up = false;
  private joined: Joined | undefined;
  private readonly subjects: Subjects;
  private readonly held = new Map<string, { subscription?: Subscription; superseded: boolean }>();
  /** By subject, the server that last answered it. */
  private readonly whereabouts = new Map<string, string>();
  private readonly asking = new Map<string, Promise<Pipe | undefined>>();
  private stopped = false;

  /** `name` is the one in this server's certificate. */
  constructor(
    private readonly settings: Settings,
    name: string,
    private readonly ledger: SharedLedger,
    private readonly pipeSettings: PipeSettings,
  ) {
    // The hash tells apart servers that were given copies of one identity.
    const place = Bun.hash(`${hostname()} ${settings.dir} ${settings.listen.port}`).toString(36).slice(-5);
    this.label = `${name.replace(/\s/g, "-")}-${place}`;
    this.subjects = subjectsOf(settings.clusterName);
    setInterval(() => this.whereabouts.clear(), REMEMBER_MS).unref();
  }

  /** Waits a little for NATS, to start with current revocations, and then starts without it. */
  async start(member: Member): Promise<void> {
    let failed = false;
    void this.join(member, connectionOptions(this.settings, `restpipe ${this.label}`), () => {
      failed = true;
    });
    await until(() => failed || this.joined?.shared.known === true, performance.now() + FIRST_CONNECTION_MS);
  }

  /** `/_/events`. A deferred event stays with the server that accepted it, so a request for it goes there. */
  eventsRoute(local: { readonly events: Route; has(id: string): boolean }): Route {
    return async (event) => {
      const id = event.path.split("/")[1];
      if (!id || local.has(id)) return local.events(event);
      const { answers, unanswered } = await this.gather<boolean>("has-event", id);
      const owner = answers.find(({ value }) => value);
      if (owner) return owner.route({ ...event, control: true });
      if (unanswered.length)
        throw new Refused("Unavailable", `The event may be on a server that did not answer: ${unanswered.join(", ")}.`);
      return local.events(event);
    };
  }

  readings(): Readings {
    return { cluster_connected: { help: "1 while NATS is reachable.", value: Number(this.up) } };
  }

  /** This server has a pipe that takes calls for the name. */
  hold(name: string, address: string): void {
    const held = this.held.get(name) ?? { superseded: false };
    held.superseded = false;
    this.held.set(name, held);
    if (!this.joined || this.stopped) return;
    held.subscription ??= this.answer(this.joined.nats, this.subjects.client(name), () => held.superseded);
    if (this.up && address)
      this.joined.nats.publish(this.subjects.arrived, JSON.stringify([this.label, name, address]));
  }

  release(name: string): void {
    this.held.get(name)?.subscription?.unsubscribe();
    this.held.delete(name);
  }

  async find(name: string): Promise<Route | undefined> {
    const pipe = await this.locate(this.subjects.client(name));
    return pipe && routeOver(pipe);
  }

  /** To the server that holds the CA's key. Throws if it is out of reach. */
  async authority(): Promise<Route> {
    const pipe = await this.locate(this.subjects.authority);
    if (!pipe) throw new Error("the server that holds the CA's key is not reachable");
    return routeOver(pipe);
  }

  async gather<Answer>(question: string, argument: unknown): Promise<Gathered<Answer>> {
    const { joined } = this;
    const servers = [...(joined?.shared.servers.keys() ?? [])].sort();
    const unanswered = joined?.shared.known ? [] : ["(unknown: the list of servers cannot be read from NATS)"];
    const asked = servers.map(async (server) => {
      try {
        if (!joined || !this.up) throw new Error("NATS is down");
        const route = routeOver(await joined.pipes.to(server));
        return [{ server, route, value: await askControl<Answer>(route, question, argument, GATHER_MS) }];
      } catch {
        unanswered.push(server);
        return [];
      }
    });
    return { answers: (await Promise.all(asked)).flat(), unanswered };
  }

  /** Lets the calls that pass through this server finish, and leaves. */
  async stop(deadline: number): Promise<void> {
    this.stopped = true;
    if (!this.joined) return;
    const { nats, pipes, shared } = this.joined;
    await shared.leave();
    await pipes.drain(deadline);
    if (this.up) await within(LEAVE_MS, nats.flush(), "").catch(ignore);
    await nats.close();
  }

  private async join(member: Member, options: ConnectionOptions, onFailure: () => void): Promise<void> {
    let reported = "";
    while (!this.stopped && !this.joined) {
      try {
        this.setUp(await connect(options), member);
      } catch (error) {
        if (messageOf(error) !== reported)
          log.warn(`Cannot reach NATS yet, so only this server's own clients can be called: ${messageOf(error)}`);
        reported = messageOf(error);
        onFailure();
        await Bun.sleep(REDIAL_MS);
      }
    }
  }

  private setUp(nats: NatsConnection, member: Member): void {
    const questions = routeTable(member.questions);
    const serve: Route = (event) => (event.control ? questions(event) : member.calls(event));
    const pipes = new ServerPipes(nats, this.subjects, this.label, serve, this.pipeSettings);
    const shared = new SharedState(nats, this.settings.clusterName, this.label, this.ledger);
    const joined = { nats, pipes, shared, member };
    this.joined = joined;
    for (const name of this.held.keys()) this.hold(name, "");
    if (member.holdsAuthority) this.answer(nats, this.subjects.authority, () => false);
    nats.subscribe(this.subjects.arrived, {
      callback: (error, message) => (error ? undefined : this.onArrival(message.string())),
    });
    this.onConnected();
    void this.followStatus(joined);
  }

  private async followStatus({ nats, pipes, shared }: Joined): Promise<void> {
    for await (const status of nats.status()) {
      if (status.type === "error") log.warn(`NATS reports: ${messageOf(status.error)}`);
      if (status.type === "disconnect" && this.up) {
        this.up = false;
        pipes.loseAll("the connection to NATS was lost");
        log.warn("Lost the connection to NATS, so only this server's own clients can be called");
      } else if (status.type === "reconnect") {
        shared.restart();
        this.onConnected();
      }
    }
  }

  private onConnected(): void {
    this.up = true;
    log.info("Connected to NATS", { nats: this.joined?.nats.getServer(), as: this.label });
    this.joined?.member.connected();
  }

  private onArrival(text: string): void {
    try {
      const [server, name, address] = (JSON.parse(text) as unknown[]).map(String) as [string, string, string];
      if (server === this.label) return;
      const held = this.held.get(name);
      if (held) held.superseded = true;
      this.whereabouts.delete(this.subjects.client(name));
      this.joined?.member.arrived(name, address);
    } catch (error) {
      log.debug(`Ignored a malformed message from NATS: ${messageOf(error)}`);
    }
  }

  private answer(nats: NatsConnection, subject: string, isLate: () => boolean): Subscription {
    return nats.subscribe(subject, {
      callback: (error, message) => {
        const respond = (): unknown => this.up && !this.stopped && message.respond(this.label);
        if (error) return;
        if (isLate()) setTimeout(respond, SUPERSEDED_MS);
        else respond();
      },
    });
  }

  /** A pipe to the server that answers the subject first. Only that one gets the event, so it runs once. */
  private locate(subject: string): Pipe | Promise<Pipe | undefined> {
    const { joined } = this;
    if (!joined || !this.up)
      throw new Refused(
        "Unavailable",
        "The client is not connected to this server, and NATS is down, so the others cannot be asked.",
      );
    const known = joined.pipes.ready(this.whereabouts.get(subject) ?? "") ?? this.asking.get(subject);
    if (known) return known;
    const asking = this.ask(joined, subject).finally(() => this.asking.delete(subject));
    this.asking.set(subject, asking);
    return asking;
  }

  private async ask({ nats, pipes }: Joined, subject: string): Promise<Pipe | undefined> {
    try {
      const server = (await nats.request(subject, undefined, { timeout: ASK_MS })).string();
      if (server === this.label) return undefined;
      const pipe = await pipes.to(server);
      this.whereabouts.set(subject, server);
      return pipe;
    } catch {
      // Nobody has it, or whoever does is not answering.
      return undefined;
    }
  }
}
