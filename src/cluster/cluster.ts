import { hostname } from "node:os";
import { ignore, messageOf } from "../base/errors.ts";
import type { NameState, Stamped } from "../base/names.ts";
import { inSlices } from "../base/slices.ts";
import { until, within } from "../base/wait.ts";
import type { Settings } from "../config/table.ts";
import { RESTPIPE } from "../event/callers.ts";
import { askControl } from "../event/create.ts";
import { Refused } from "../event/failure.ts";
import { type Gathered, question, routeTable } from "../event/route-table.ts";
import type { Caller, Route } from "../event/types.ts";
import type { PipeSettings } from "../pipe/open.ts";
import type { Pipe } from "../pipe/pipe.ts";
import { log } from "../telemetry/log.ts";
import type { Readings } from "../telemetry/metrics.ts";
import { Claims } from "./claims.ts";
import { connectionOptions } from "./connect.ts";
import { NatsLink } from "./nats-link.ts";
import { ClusterObjects } from "./objects.ts";
import { type LocalStore, NAMES, type Replicator, stampedKind } from "./replicator.ts";
import { ASK_MS, ServerPipes } from "./server-pipes.ts";
import { SharedState } from "./shared-state.ts";
import { type Subjects, subjectsOf } from "./subjects.ts";

/** What this server does for the others. */
export interface Member {
  /** The route for a call that another server passes on. */
  readonly calls: Route;
  /** The routes for the questions that other servers put to this one through `gather` and `authority`, by name. */
  readonly questions: Record<string, Route>;
  readonly holdsAuthority: boolean;
  /** A client has connected to another server. */
  arrived(name: string, address: string): void;
  /** NATS is there, for the first time or again. */
  connected(): void;
}

/**
 * How long a client's whereabouts are remembered. A stale entry costs only one more hop, since the server that it names
 * passes the event on.
 */
const REMEMBER_MS = 2000;
/** How many names are confirmed at once: as many as fit in one question between servers. */
const CONFIRMED_AT_ONCE = 50;
const GATHER_MS = 3000;
const FIRST_CONNECTION_MS = 3000;
/**
 * If a client has since connected to another server, this server answers for its name this late, so that the newest
 * pipe is found first.
 */
const SUPERSEDED_MS = 100;

/** A server that is out of reach for this many heartbeat timeouts is taken to have crashed. */
const CRASHED_AFTER_TIMEOUTS = 6;

/** The parts of the ledger that the servers share. */
export interface SharedLedger {
  readonly names: LocalStore<NameState>;
  readonly registers: readonly (LocalStore<Stamped> & { readonly kind: string })[];
}

type News = [prefix: string, states: { name: string }[]];

function routeOver(pipe: Pipe): Route {
  return (event) => pipe.call(event);
}

/** Makes this server one of several. NATS knows who is where: a server subscribes to the name of each of its clients. */
export class Cluster {
  /** This server's id, which stays the same across restarts. */
  readonly label: string;
  readonly claims: Claims;
  readonly revisions: ClusterObjects;
  private readonly link: NatsLink;
  private readonly pipes: ServerPipes;
  private readonly shared: SharedState;
  private member: Member | undefined;
  /** By name: how this server answers the questions of the others. */
  private readonly answers: Record<string, Route> = {};
  private readonly questions = routeTable(this.answers);
  private readonly subjects: Subjects;
  private readonly held = new Map<string, { unsubscribe: () => void; superseded: boolean }>();
  /** By subject, the server that last answered it. */
  private readonly whereabouts = new Map<string, string>();
  private readonly asking = new Map<string, Promise<Pipe | undefined>>();
  private stopped = false;

  /** `name` is the one in this server's certificate. Throws `UserError`. */
  constructor(settings: Settings, name: string, ledger: SharedLedger, pipeSettings: PipeSettings) {
    // The hash tells apart servers that were given copies of one identity.
    const place = Bun.hash(`${hostname()} ${settings.dir} ${settings.listen.port}`).toString(36).slice(-5);
    this.label = `${name.replace(/\s/g, "-")}-${place}`;
    this.subjects = subjectsOf(settings.clusterName);
    this.link = new NatsLink(connectionOptions(settings, `restpipe ${this.label}`), {
      connected: () => {
        this.shared.restart();
        this.member?.connected();
      },
      lost: () => {
        this.shared.restart();
        this.pipes.loseAll("the connection to NATS was lost");
      },
    });
    const serve: Route = (event) =>
      event.caller === RESTPIPE || !this.member ? this.questions(event) : this.member.calls(event);
    this.pipes = new ServerPipes(this.link, this.subjects, this.label, serve, pipeSettings);
    this.shared = new SharedState(this.link, settings.clusterName, this.label);
    this.shared.share(NAMES, ledger.names);
    for (const register of ledger.registers) this.shared.share(stampedKind(register.kind), register);
    const crashedMs = CRASHED_AFTER_TIMEOUTS * pipeSettings.heartbeats.silenceMs;
    this.claims = new Claims(this.link, this.subjects, settings.clusterName, this, crashedMs);
    this.revisions = new ClusterObjects(this.link, `${settings.clusterName}_revisions`, this);
    setInterval(() => this.whereabouts.clear(), REMEMBER_MS).unref();
  }

  /**
   * Waits a little for NATS, so as to start with current revocations. If NATS does not answer by then, it starts
   * without.
   */
  async start(member: Member): Promise<void> {
    const { link, shared, subjects } = this;
    this.member = member;
    this.takeQuestions({
      ...member.questions,
      merge: question<News>(([prefix, states]) =>
        shared.replicators.find(({ kind }) => kind.prefix === prefix)?.accept(states),
      ),
    });
    if (member.holdsAuthority) this.answer(subjects.authority, () => false);
    link.subscribe(subjects.arrived, (message) => this.onArrival(message.string()));
    const deadline = performance.now() + FIRST_CONNECTION_MS;
    await within(FIRST_CONNECTION_MS, link.open(), "").catch(ignore);
    void shared.run();
    await until(() => !link.up || shared.known, deadline);
  }

  /**
   * Adds routes for the other servers' questions. It is for a part of the server that opens after the cluster has
   * started.
   */
  takeQuestions(routes: Record<string, Route>): void {
    Object.assign(this.answers, routes);
  }

  /**
   * Sends the ledger's values of one kind under these names straight to the other servers, without waiting for the
   * bucket. Returns the servers that did not confirm them.
   */
  async confirm(kind: string, names: readonly string[]): Promise<string[]> {
    const replicator = this.shared.replicators.find((each) => each.kind.prefix === `${kind}.`);
    for await (const slice of inSlices(names, CONFIRMED_AT_ONCE)) {
      const states = slice.flatMap((name) => replicator?.store.get(name) ?? []);
      if (!states.length) continue;
      const { unanswered } = await this.gather("merge", [`${kind}.`, states] satisfies News);
      if (unanswered.length) return [...unanswered];
      if (!this.link.up) return ["(unknown: NATS is down)"];
    }
    return [];
  }

  /** The way to the server that accepted an event or a job, if the caller may see it there. Throws `Refused`. */
  async serverWith(id: string, { token }: Caller): Promise<Route | undefined> {
    // A server that knows no tokens does not know `owns-event`, and so is never asked for the event.
    const { answers, unanswered } = await (token
      ? this.gather<boolean>("owns-event", [id, token])
      : this.gather<boolean>("has-event", id));
    const holder = answers.find(({ value }) => value);
    if (!holder && unanswered.length)
      throw new Refused("Unavailable", `It may be on a server that did not answer: ${unanswered.join(", ")}.`);
    return holder?.route;
  }

  /** Replaces one value of a register, with no other server's change in between. Throws `Refused`. */
  change(kind: string, name: string, decide: (value: string | null) => string | undefined): Promise<void> {
    const replicator = this.shared.replicators.find((each) => each.kind.prefix === `${kind}.`);
    return (replicator as unknown as Replicator<Stamped>).change(name, (old) => {
      const value = decide(old?.value ?? null);
      return value === undefined ? undefined : { name, value, stamp: Math.max(Date.now(), (old?.stamp ?? 0) + 1) };
    });
  }

  /** Whether this server has read the bucket through, and is following it. */
  get isCurrent(): boolean {
    return this.link.up && this.shared.working;
  }

  get turnMs(): number {
    return this.shared.turnMs;
  }

  readings(): Readings {
    return {
      cluster_connected: { help: "1 while NATS is reachable.", value: Number(this.link.up) },
      cluster_sharing: { help: "1 while revocations can be spread and heard.", value: Number(this.shared.working) },
    };
  }

  /** Announces that this server has a pipe that takes calls for the name. */
  hold(name: string, address: string): void {
    if (this.stopped) return;
    const isLate = (): boolean => this.held.get(name)?.superseded === true;
    const unsubscribe = this.held.get(name)?.unsubscribe ?? this.answer(this.subjects.client(name), isLate);
    this.held.set(name, { unsubscribe, superseded: false });
    if (this.link.up) this.link.nats.publish(this.subjects.arrived, JSON.stringify([this.label, name, address]));
  }

  release(name: string): void {
    this.held.get(name)?.unsubscribe();
    this.held.delete(name);
  }

  /** Rejects if the server does not answer. */
  async routeTo(server: string): Promise<Route> {
    return routeOver(await this.pipes.to(server));
  }

  async find(name: string): Promise<Route | undefined> {
    const pipe = await this.locate(this.subjects.client(name));
    return pipe && routeOver(pipe);
  }

  /** Returns a route to the server that holds the CA's key. Throws if that server is out of reach. */
  async authority(): Promise<Route> {
    const pipe = await this.locate(this.subjects.authority);
    if (!pipe) throw new Error("the server that holds the CA's key is not reachable");
    return routeOver(pipe);
  }

  async gather<Answer>(question: string, argument: unknown, ms = GATHER_MS): Promise<Gathered<Answer>> {
    const servers = [...this.shared.servers.keys()].sort();
    const unanswered = this.shared.known ? [] : ["(unknown: the list of servers cannot be read from NATS)"];
    const asked = servers.map(async (server) => {
      try {
        const route = await this.routeTo(server);
        return [{ server, route, value: await askControl<Answer>(route, question, argument, ms) }];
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
    await this.shared.leave();
    await this.pipes.drain(deadline);
    await this.link.close();
  }

  private onArrival(text: string): void {
    try {
      const [server, name, address] = (JSON.parse(text) as unknown[]).map(String) as [string, string, string];
      if (server === this.label) return;
      const held = this.held.get(name);
      if (held) held.superseded = true;
      this.whereabouts.delete(this.subjects.client(name));
      this.member?.arrived(name, address);
    } catch (error) {
      log.debug(`Ignored a malformed message from NATS: ${messageOf(error)}`);
    }
  }

  private answer(subject: string, isLate: () => boolean): () => void {
    const { link } = this;
    return link.subscribe(subject, ({ reply }) => {
      const respond = (): unknown => reply && link.up && !this.stopped && link.nats.publish(reply, this.label);
      if (isLate()) setTimeout(respond, SUPERSEDED_MS);
      else respond();
    });
  }

  /** A pipe to the server that answers the subject first. Only that one gets the event, so it runs once. */
  private locate(subject: string): Pipe | Promise<Pipe | undefined> {
    if (!this.link.up)
      throw new Refused(
        "Unavailable",
        "The client is not connected to this server, and NATS is down, so the others cannot be asked.",
      );
    const known = this.pipes.ready(this.whereabouts.get(subject) ?? "") ?? this.asking.get(subject);
    if (known) return known;
    const asking = this.ask(subject).finally(() => this.asking.delete(subject));
    this.asking.set(subject, asking);
    return asking;
  }

  private async ask(subject: string): Promise<Pipe | undefined> {
    try {
      const server = (await this.link.nats.request(subject, undefined, { timeout: ASK_MS })).string();
      if (server === this.label) return undefined;
      const pipe = await this.pipes.to(server);
      this.whereabouts.set(subject, server);
      return pipe;
    } catch {
      // No server answers for the subject: either none has it, or the one that has it is not answering.
      return undefined;
    }
  }
}
