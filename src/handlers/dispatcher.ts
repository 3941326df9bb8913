import { deny } from "../access/denials.ts";
import { messageOf } from "../base/errors.ts";
import { Gate } from "../base/gate.ts";
import { CONNECT, METHODS, SELF, toNoun } from "../base/names.ts";
import type { Settings } from "../config/table.ts";
import { discard, EMPTY, isConnection, sizeForHead } from "../event/body.ts";
import { permits } from "../event/callers.ts";
import { CODE, ended, Refused, refusal, refuse } from "../event/failure.ts";
import { checkForwardedPath } from "../event/forwarded.ts";
import type { Mount, MountEvent } from "../event/mount.ts";
import { type ParsedPath, parsePath, splitMount } from "../event/path.ts";
import type { PipeEvent, Reply, Route } from "../event/types.ts";
import type { Series } from "../telemetry/statsd.ts";
import type { AppArguments } from "./app/web-app.ts";
import { ANY_VERB, type Code, type MethodArguments, type MethodSpec, splitName } from "./code.ts";
import type { PeerRoutes } from "./context.ts";
import { answer, Misses, schemeOf } from "./misses.ts";
import type { NounOwners } from "./nouns.ts";
import { checkNouns, methodsInForce } from "./nouns.ts";
import { completeArguments } from "./parameters.ts";
import { Pools } from "./pools.ts";

type Counter = Pick<Series, "tick" | "time">;

/** What an event resolved to. */
interface Resolved {
  readonly name: string;
  readonly actor?: Gate | undefined;
  readonly timeout?: number | undefined;
  readonly process?: string | undefined;
  start(): Reply | Promise<Reply>;
}

class MountCall implements Resolved {
  constructor(
    readonly name: string,
    private readonly mount: Mount,
    private readonly event: MountEvent,
  ) {}

  start(): Promise<Reply> {
    return this.mount.route(this.event);
  }
}

/** A method, and the gate that its calls pass. */
interface Target {
  readonly code: Code;
  readonly method: MethodSpec;
  readonly actor: Gate | undefined;
  /** If it is isolated: the name of its deployment, which is empty for the node's own handler. */
  readonly process: string | undefined;
}

class MethodCall implements Resolved {
  readonly actor: Gate | undefined;
  readonly timeout: number | undefined;
  readonly process: string | undefined;

  constructor(
    private readonly target: Target,
    private readonly args: MethodArguments,
    private readonly event: PipeEvent,
    private readonly routes: PeerRoutes,
    readonly name = target.method.name,
  ) {
    this.actor = target.actor;
    this.timeout = target.method.timeout;
    this.process = target.process;
  }

  start(): Reply | Promise<Reply> {
    return this.target.code.run(this.target.method.name, this.args, this.event, this.routes);
  }
}

const NOT_IN_SEGMENT = /[^\w.:-]+/g;

/** The path by which a front reaches this node. */
function frontPathOf({ plan: { calledAs } }: PipeEvent, { clientName, self }: PeerRoutes): string {
  if (self) return SELF;
  if (clientName === undefined) return "/server";
  return `/client/${(calledAs || clientName).toWellFormed().replace(NOT_IN_SEGMENT, encodeURIComponent)}`;
}

/** The path at which the caller sees a noun that has paths of its own. `rest` is what follows the noun. */
function baseOf(event: PipeEvent, rest: string, routes: PeerRoutes): string {
  if (event.caller.kind === "visitor") return "";
  return `${frontPathOf(event, routes)}/${event.path.slice(0, event.path.length - rest.length)}`;
}

/** At a site, all that follows the noun is its arguments. Throws `URIError`. */
function pathOf({ caller, path }: PipeEvent): ParsedPath {
  return parsePath(caller.kind === "visitor" ? path.replace("/", "//") : path);
}

/** For a mount or a web app, whose verbs are not methods. Whoever may GET it may also send it a HEAD. */
function mayReach({ caller, verb }: PipeEvent, name: string, noun: string): boolean {
  return permits(caller, name) || (verb === "head" && permits(caller, `get_${noun}`));
}

function withoutBody(reply: Reply): Reply {
  discard(reply.body);
  return { ...reply, body: EMPTY, length: sizeForHead(reply) };
}

/** Finds what an event is for, and runs it within the limits on concurrency. */
export class Dispatcher {
  /** The methods by noun, then by verb. */
  private nouns = new Map<string, Map<string, Target>>();
  /** By method name, so that an actor's order holds across a reload. */
  private readonly actors = new Map<string, Gate>();
  private readonly series = new Map<string, { ticks: Counter; timings: Counter }>();

  private mounts: ReadonlyMap<string, Mount> = new Map();
  /** The web apps, by noun. */
  private apps = new Map<string, Target>();
  private code: Code | undefined;
  private misses: Misses;

  constructor(
    private readonly settings: Pick<Settings, "role" | "maxInflight">,
    private readonly statsd: { series(name: string): Counter },
  ) {
    this.misses = new Misses(settings.role);
  }

  /** Calls that have already resolved finish on the old code. Throws `UserError`, and then changes nothing. */
  use(owners: NounOwners): void {
    checkNouns(owners);
    this.code = owners.code;
    this.mounts = owners.mounts;
    this.nouns = new Map();
    this.apps = new Map();
    this.misses = new Misses(this.settings.role, this.nouns, this.mounts, this.apps);
    for (const { code, method, deployment = "" } of methodsInForce(owners)) {
      const { name, concurrency } = method;
      const actor = this.actors.get(name);
      if (concurrency === undefined) this.actors.delete(name);
      else if (actor) actor.limit = concurrency;
      else this.actors.set(name, new Gate(concurrency, this.settings.maxInflight));
      const { verb, noun } = splitName(name);
      const target = { code, method, actor: this.actors.get(name), process: code.whenReady && deployment };
      if (verb === ANY_VERB) {
        this.apps.set(noun, target);
        continue;
      }
      const verbs = (this.nouns.get(noun) ?? new Map<string, Target>()).set(verb, target);
      if (verb === "get" && !verbs.has("head")) verbs.set("head", target);
      this.nouns.set(noun, verbs);
    }
  }

  routeFor(routes: PeerRoutes): Route {
    const pools = new Pools(this.settings.maxInflight);
    const route: Route = (event) => {
      const resolved = this.resolve(event, routes);
      if (resolved instanceof Promise) return resolved.then((refused) => refused ?? route(event));
      if (!("start" in resolved)) return Promise.resolve(resolved);
      if (resolved.timeout !== undefined) event.lifetime.extend(resolved.timeout * 1000);
      const pool = pools.for(event, resolved.process);
      if (resolved.actor || event.lifetime.ending || !pool.tryEnter()) return this.queue(resolved, event, pool);
      return Promise.resolve(this.execute(resolved, event, pool.leave));
    };
    return route;
  }

  /** A promise is the wait for a handler's process, after which the event is resolved anew. */
  private resolve(event: PipeEvent, routes: PeerRoutes): Resolved | Reply | Promise<Reply | undefined> {
    if (!METHODS.includes(event.verb) && event.verb !== CONNECT)
      return answer(event, 404, CODE.noHandler, "NoHandler", "There is no handler for that verb.");
    try {
      if (routes.self === "front" && !this.isLocal(event)) return this.notLocal(event);
      const mounted = this.mounts.size ? this.toMount(event, routes) : undefined;
      return mounted ?? (this.apps.size ? this.toApp(event, routes) : undefined) ?? this.toMethod(event, routes);
    } catch (error) {
      if (error instanceof Refused) return refuse(event, error.kind, error.message);
      return refuse(event, "BadRequest", "The path has a malformed percent-escape. Write a literal % as %25.");
    }
  }

  private toMount(event: PipeEvent, routes: PeerRoutes): Resolved | Reply | undefined {
    const { verb, caller } = event;
    const [first, rest] = splitMount(event.path);
    const mount = this.mounts.get(first);
    if (!mount) return undefined;
    const name = `${toNoun(verb)}_${first}`;
    const origin = caller.peer ?? routes.peer;
    if (!mayReach(event, name, first)) return deny(event);
    if (schemeOf(event) !== (mount.verbs.includes(CONNECT) ? mount.kind : undefined))
      return this.misses.wrongKind(event, first, mount.kind);
    if (!mount.verbs.includes(verb)) return this.misses.missing(event, name, mount.verbs);
    return new MountCall(name, mount, { ...event, path: rest, origin, base: baseOf(event, rest, routes) });
  }

  /** Throws `Refused`. */
  private toApp(event: PipeEvent, routes: PeerRoutes): Resolved | Reply | Promise<Reply | undefined> | undefined {
    const { verb, caller } = event;
    const [first, rest] = splitMount(event.path);
    const target = this.apps.get(first);
    if (!target) return undefined;
    const name = `${toNoun(verb)}_${first}`;
    if (!mayReach(event, name, first)) return deny(event);
    if (verb === CONNECT) return this.misses.wrongKind(event, first);
    if (event.upgrade)
      throw new Refused(
        "NotImplemented",
        `The web app ${first} takes no WebSockets. Have it listen on a port, and use --forward.`,
      );
    checkForwardedPath(first, rest, event.query);
    const args: AppArguments = [rest, baseOf(event, rest, routes), (caller.peer ?? routes.peer).name];
    return target.code.whenReady?.(event) ?? new MethodCall(target, args, event, routes, name);
  }

  /** Whether the front's callers on this host may reach what the event is for. Throws `URIError`. */
  private isLocal(event: PipeEvent): boolean {
    const [first] = splitMount(event.path);
    if (this.mounts.has(first)) return false;
    const target = this.apps.get(first) ?? this.nouns.get(pathOf(event).noun)?.get(event.verb);
    return target?.method.local === true;
  }

  /** The answer is the same whether or not there is such a noun. A handler that has not loaded yet is waited for. */
  private notLocal(event: PipeEvent): Reply | Promise<Reply | undefined> {
    const waiting = this.code?.methods.length ? undefined : this.code?.whenReady?.(event);
    const message = `At a front, ${SELF}/ reaches only a method with the option \`local: true\`, or a webApp(app, { local: true }).`;
    return waiting ?? answer(event, 404, CODE.noHandler, "NoHandler", message);
  }

  private toMethod(event: PipeEvent, routes: PeerRoutes): Resolved | Reply | Promise<Reply | undefined> {
    const { verb, caller } = event;
    const { noun, args } = pathOf(event);
    const target = this.nouns.get(noun)?.get(verb);
    const waiting = (target?.code ?? this.code)?.whenReady?.(event);
    if (waiting) return waiting;
    const name = target?.method.name ?? `${verb === "head" ? "get" : verb}_${noun}`;
    if (!permits(caller, name)) return deny(event);
    if (!target) return this.misses.noMethod(event, name, noun);
    // A handler cannot switch protocols, and what would follow the switch is no request body.
    if (event.upgrade) event.body = EMPTY;
    const { method } = target;
    const complete = args.length < (method.named ?? method.required) ? completeArguments(method, event, args) : args;
    if (typeof complete === "string") return answer(event, 400, CODE.threw, "TooFewArguments", `${name} ${complete}`);
    return new MethodCall(target, complete, event, routes);
  }

  private async queue(resolved: Resolved, event: PipeEvent, pool: Gate): Promise<Reply> {
    const { lifetime } = event;
    const held: Gate[] = [];
    const release = (): void => {
      for (const gate of held) gate.leave();
    };
    // The actor comes first, so that its queue takes no place in the pool from other methods.
    for (const gate of resolved.actor ? [resolved.actor, pool] : [pool]) {
      const outcome = gate.tryEnter() ? "entered" : await gate.enter((giveUp) => lifetime.onEnd(giveUp));
      if (outcome === "entered") held.push(gate);
      if (outcome === "entered" && !lifetime.ending) continue;
      release();
      discard(event.body);
      const full =
        gate === pool
          ? isConnection(event)
            ? "Too many connections are open."
            : "Too many calls are running and queued (--max-inflight)."
          : `Too many calls are queued for ${resolved.name}.`;
      return outcome === "full" ? refusal("Busy", `${full} Try again later.`) : ended(lifetime, "not-sent");
    }
    return this.execute(resolved, event, release);
  }

  /** Answers when the run does or the lifetime ends, but holds its places until the run has really finished. */
  private execute(resolved: Resolved, event: PipeEvent, release: () => void): Reply | Promise<Reply> {
    const started = performance.now();
    const result = resolved.start();
    return result instanceof Promise
      ? this.awaitRun(result, resolved, event, started, release)
      : this.finish(result, resolved, event, started, release);
  }

  private awaitRun(
    run: Promise<Reply>,
    resolved: Resolved,
    event: PipeEvent,
    started: number,
    release: () => void,
  ): Promise<Reply> {
    const { promise, resolve } = Promise.withResolvers<Reply>();
    let running = true;
    const settle = (reply: Reply): void => {
      running = false;
      resolve(this.finish(reply, resolved, event, started, release));
    };
    event.lifetime.onEnd(() => running && resolve(ended(event.lifetime, "unknown")));
    run.then(settle, (error) => settle(refusal("Internal", messageOf(error), "unknown")));
    return promise;
  }

  private finish(
    reply: Reply,
    { name }: Resolved,
    { verb, lifetime }: PipeEvent,
    started: number,
    release: () => void,
  ): Reply {
    this.count(name, performance.now() - started);
    // A body that is still to be sent holds memory or a source, so it keeps the handler's place.
    lifetime.onEnd(release);
    return verb === "head" || lifetime.ending ? withoutBody(reply) : reply;
  }

  /** Only names that resolved get here, so a peer cannot invent a metric. */
  private count(name: string, ms: number): void {
    let series = this.series.get(name);
    if (!series) {
      const stem = `message.received.handle.${name.replace(/\W/g, "_")}`;
      series = { ticks: this.statsd.series(`${stem}.tick`), timings: this.statsd.series(`${stem}.timing`) };
      this.series.set(name, series);
    }
    series.ticks.tick();
    series.timings.time(ms);
  }
}
