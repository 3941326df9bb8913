import { deny } from "../access/denials.ts";
import { messageOf } from "../base/errors.ts";
import { Gate } from "../base/gate.ts";
import { CONNECT, METHODS, toNoun, VERBS } from "../base/names.ts";
import { suggest } from "../config/suggest.ts";
import type { Settings } from "../config/table.ts";
import { discard, EMPTY, isConnection, sizeForHead } from "../event/body.ts";
import { permits } from "../event/callers.ts";
import { CODE, ended, failure, refusal, refuse } from "../event/failure.ts";
import type { Mount, MountEvent } from "../event/mount.ts";
import { parsePath, splitMount } from "../event/path.ts";
import type { PipeEvent, Reply, Route } from "../event/types.ts";
import type { Series } from "../telemetry/statsd.ts";
import { type Code, type MethodSpec, splitName } from "./code.ts";
import type { PeerRoutes } from "./context.ts";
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
  readonly name: string;
  readonly actor: Gate | undefined;
  readonly timeout: number | undefined;
  readonly process: string | undefined;

  constructor(
    private readonly target: Target,
    private readonly args: string[],
    private readonly event: PipeEvent,
    private readonly routes: PeerRoutes,
  ) {
    this.name = target.method.name;
    this.actor = target.actor;
    this.timeout = target.method.timeout;
    this.process = target.process;
  }

  start(): Reply | Promise<Reply> {
    return this.target.code.run(this.name, this.args, this.event, this.routes);
  }
}

function answer(event: PipeEvent, status: number, code: number, kind: string, message: string): Reply {
  discard(event.body);
  return failure(status, code, kind, message);
}

const NOT_IN_SEGMENT = /[^\w.:-]+/g;

/** The path by which a front reaches this node. */
function frontPathOf({ plan: { calledAs } }: PipeEvent, { clientName }: PeerRoutes): string {
  if (clientName === undefined) return "/server";
  return `/client/${(calledAs || clientName).toWellFormed().replace(NOT_IN_SEGMENT, encodeURIComponent)}`;
}

function schemeOf(event: PipeEvent): "tcp" | "udp" | undefined {
  return event.verb !== CONNECT ? undefined : event.upgrade ? "udp" : "tcp";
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
  private code: Code | undefined;

  constructor(
    private readonly settings: Pick<Settings, "role" | "maxInflight">,
    private readonly statsd: { series(name: string): Counter },
  ) {}

  /** Calls that have already resolved finish on the old code. Throws `UserError`, and then changes nothing. */
  use(owners: NounOwners): void {
    checkNouns(owners);
    this.code = owners.code;
    this.mounts = owners.mounts;
    this.nouns = new Map();
    for (const { code, method, deployment = "" } of methodsInForce(owners)) {
      const { name, concurrency } = method;
      const actor = this.actors.get(name);
      if (concurrency === undefined) this.actors.delete(name);
      else if (actor) actor.limit = concurrency;
      else this.actors.set(name, new Gate(concurrency, this.settings.maxInflight));
      const { verb, noun } = splitName(name);
      const target = { code, method, actor: this.actors.get(name), process: code.whenReady && deployment };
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
      const mounted = this.mounts.size ? this.toMount(event, routes) : undefined;
      return mounted ?? this.toMethod(event, routes);
    } catch {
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
    if (!permits(caller, name) && !(verb === "head" && permits(caller, `get_${first}`))) return deny(event);
    if (schemeOf(event) !== (mount.verbs.includes(CONNECT) ? mount.kind : undefined))
      return this.wrongKind(event, first, mount.kind);
    if (!mount.verbs.includes(verb)) return this.missing(event, name, mount.verbs);
    const base =
      caller.kind === "visitor"
        ? ""
        : `${frontPathOf(event, routes)}/${event.path.slice(0, event.path.length - rest.length)}`;
    return new MountCall(name, mount, { ...event, path: rest, origin, base });
  }

  private toMethod(event: PipeEvent, routes: PeerRoutes): Resolved | Reply | Promise<Reply | undefined> {
    const { verb, caller } = event;
    const { noun, args } = parsePath(caller.kind === "visitor" ? event.path.replace("/", "//") : event.path);
    const target = this.nouns.get(noun)?.get(verb);
    const waiting = (target?.code ?? this.code)?.whenReady?.(event);
    if (waiting) return waiting;
    const name = target?.method.name ?? `${verb === "head" ? "get" : verb}_${noun}`;
    if (!permits(caller, name)) return deny(event);
    if (!target) return this.noMethod(event, name, noun);
    // A handler cannot switch protocols, and what would follow the switch is no request body.
    if (event.upgrade) event.body = EMPTY;
    const { method } = target;
    const complete = args.length < method.required ? completeArguments(method, event, args) : args;
    if (typeof complete === "string") return answer(event, 400, CODE.threw, "TooFewArguments", `${name} ${complete}`);
    return new MethodCall(target, complete, event, routes);
  }

  private noMethod(event: PipeEvent, name: string, noun: string): Reply {
    const { verb } = event;
    const verbs = this.nouns.get(noun);
    if (verb === CONNECT) return this.wrongKind(event, noun);
    if (!VERBS.includes(verb)) {
      const message = `Only a forwarded service takes ${verb.toUpperCase()}. Handlers take ${VERBS.join(", ").toUpperCase()}.`;
      return refuse(event, "NotImplemented", message + (verbs ? "" : this.nearMount(event)));
    }
    if (!verbs) return answer(event, 404, CODE.noHandler, "NoHandler", this.unknown(event, name, noun));
    return this.missing(
      event,
      name,
      VERBS.filter((each) => verbs.has(each)),
    );
  }

  private wrongKind(event: PipeEvent, noun: string, kind?: Mount["kind"]): Reply {
    const name = noun.slice(0, 200);
    const asked = schemeOf(event);
    const message =
      kind === "tcp" || kind === "udp"
        ? `${name} is a ${kind.toUpperCase()} service. Reach it with --expose ${kind}://PORT=PATH${kind === "tcp" ? ", or `restpipe connect PATH`" : ""}.`
        : `The ${this.settings.role} offers no ${asked?.toUpperCase()} service ${name}. That takes --forward ${name}=${asked}://HOST:PORT there.`;
    return answer(event, 404, CODE.noHandler, "NoHandler", message);
  }

  /** A caller whom rules or a scope bind is told of no other noun, since it may be one that it is not to know. */
  private unknown(event: PipeEvent, name: string, noun: string): string {
    const { role } = this.settings;
    const nouns = mayLearnNouns(event) ? [...new Set([...this.mounts.keys(), ...this.nouns.keys()])].sort() : [];
    const more = `\`restpipe describe ${role === "server" ? role : "CLIENT"}\` lists what it offers`;
    if (!noun)
      return `The path names no noun. ${more}${nouns.length ? `: ${nouns.slice(0, 20).join(", ")}${nouns.length > 20 ? ", …" : ""}` : ""}.`;
    const [first = "", ...rest] = event.path.split("//")[0]?.split("/") ?? [];
    const meant =
      rest.length && nouns.includes(toNoun(first))
        ? ` Arguments follow two slashes: ${first}//${rest.join("/").slice(0, 100)}`
        : "";
    const near = suggest(noun, nouns) || (rest.length ? suggest(first, nouns) : "");
    return `The ${role} has no handler ${name.slice(0, 200)}.${meant || near || ` ${more}.`}`;
  }

  private nearMount(event: PipeEvent): string {
    const [first = ""] = event.path.split("/");
    const others = [...this.mounts.keys()].filter((each) => each !== toNoun(first));
    return mayLearnNouns(event) ? suggest(first, others) : "";
  }

  private missing(event: PipeEvent, name: string, verbs: readonly string[]): Reply {
    const allow = verbs.join(", ").toUpperCase();
    const message = `The ${this.settings.role} has no handler ${name.slice(0, 200)}.`;
    return {
      ...answer(event, 405, CODE.noHandler, "NoHandler", `${message} That noun takes ${allow}.`),
      headers: `allow:${allow}\n`,
    };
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

/** Neither a restricted caller nor a site's visitor is told what else there is. */
function mayLearnNouns({ caller }: PipeEvent): boolean {
  return caller.permit === "all" && caller.kind !== "visitor";
}
