import { classOf, ignore, messageOf } from "../base/errors.ts";
import type { Facts } from "../base/facts.ts";
import { boundedFacts } from "../base/facts.ts";
import { LIMITS } from "../base/limits.ts";
import { someOf } from "../base/lists.ts";
import { within } from "../base/wait.ts";
import { discard } from "../event/body.ts";
import { CODE, failure, Refused } from "../event/failure.ts";
import type { PipeEvent, Reply } from "../event/types.ts";
import type { AuditEntry } from "../telemetry/audit-entry.ts";
import { limited, log } from "../telemetry/log.ts";
import { type ConnectionStateEvents, contexts } from "./api.ts";
import { type AppHook, runAppHook, runHook } from "./app/hooks.ts";
import type { AppHooks, Code, MethodArguments, MethodSpec, Openable, StateEvent } from "./code.ts";
import { CallContext, type PeerRoutes } from "./context.ts";
import { Invocation, type InvokeSettings, userFrames } from "./invoke.ts";
import type { UserCode } from "./load.ts";
import { scheduleOf } from "./method-options.ts";
import { jsonSchemaOf } from "./schemas.ts";

const OLD_NAMES: { [Name in keyof ConnectionStateEvents]?: keyof ConnectionStateEvents } = {
  connection_success: "connect_success",
  connection_fail: "connect_fail",
};

/** When an app closes, its `stop_hook`s have this long before `close_hook` runs all the same. */
export const STOP_HOOKS_MS = 2000;

/** Even under `--drain 0`, `close_hook` gets a moment. */
export function closingSecondsOf(drain: number): number {
  return Math.max(drain, 1);
}

const logFailure = limited("error", "failures in user code");

/** Told of each failure of user code that answers no call, with its frames on the following lines. */
export const strayListeners: ((description: string) => void)[] = [];

/** A failure in user code that answers no call is logged, and ends nothing. */
function reportStray(where: string, error: unknown): void {
  const message = `${where}: ${classOf(error)}: ${messageOf(error)}`;
  const detail = userFrames(error);
  for (const listener of strayListeners) listener(`${message}\n${detail}`.trim());
  logFailure(message, { detail });
}

export function reportStrays(): void {
  process.on("unhandledRejection", (error) => reportStray("Unhandled rejection", error));
  process.on("uncaughtException", (error) => reportStray("Uncaught exception", error));
}

export interface LocalSettings extends InvokeSettings {
  /** The node as its own code sees it. The hooks of an app's life run with these. */
  readonly own: PeerRoutes;
  /** Seconds for `close_hook`. */
  readonly drain: number;
}

/** Runs the user's methods, hooks and connection-state events in this process. */
export class LocalCode implements Code, Openable {
  readonly methods: readonly MethodSpec[];
  readonly hooks: AppHooks;
  readonly builtIn: boolean;
  readonly resolver: Code["resolver"];
  private readonly connections = new Map<PeerRoutes, { ctx: CallContext; closed: AbortController }>();
  /** Why its last `close_hook` did not succeed. */
  closeFault: string | undefined;
  private warned = false;
  private readonly runningHooks = new Set<Promise<unknown>>();
  /** The connections that are open. The hooks hear of them only while the app is. */
  private readonly pipes = new Set<PeerRoutes>();
  private isOpen: boolean;

  constructor(
    private readonly code: UserCode,
    private readonly settings: LocalSettings,
  ) {
    const { open_hook, close_hook, health_hook, audit_hook } = code.handler;
    this.hooks = { open: !!open_hook, close: !!close_hook, health: !!health_hook, audit: !!audit_hook };
    this.isOpen = !open_hook;
    this.builtIn = code.builtIn ?? false;
    this.resolver = code.resolver;
    this.methods = Array.from(code.methods, ([name, { required, named, parameters, options, query, empty }]) => {
      const { summary, timeout, local } = options;
      const schedule = scheduleOf(options);
      // A run must not overlap the one before it, nor a call by hand.
      const concurrency = options.concurrency ?? (schedule && 1);
      const body = jsonSchemaOf(options.body, "input");
      const returns = jsonSchemaOf(options.returns, "output");
      const schemas = { body, query: query?.json, returns, empty };
      return { name, required, named, parameters, summary, concurrency, timeout, local, schedule, ...schemas };
    });
  }

  get hasFacts(): boolean {
    return !!this.code.handler.facts_hook;
  }

  /** Whether anything in it is to hear of connections. */
  get listens(): boolean {
    const { handler, stateEvents } = this.code;
    return !!(handler.start_hook || handler.stop_hook || stateEvents);
  }

  run(name: string, args: MethodArguments, event: PipeEvent, routes: PeerRoutes): Reply | Promise<Reply> {
    const method = this.code.methods.get(name);
    if (method) return new Invocation(name, method, args, event, routes, this.settings).start();
    discard(event.body);
    return failure(404, CODE.noHandler, "NoHandler", `The handler has been loaded anew, and has no ${name} any more.`);
  }

  /** Resolves with why `check_hook` did not pass, or with nothing. */
  async check(routes: PeerRoutes): Promise<string | undefined> {
    const ctx = new CallContext(routes, AbortSignal.timeout(LIMITS.loadSeconds * 1000), "check_hook");
    try {
      const verdict = await contexts.run(ctx, () => this.code.handler.check_hook?.(ctx));
      return verdict === false ? "check_hook returned false." : undefined;
    } catch (error) {
      return `check_hook threw ${classOf(error)}: ${messageOf(error)}\n${userFrames(error)}`.trim();
    }
  }

  /** Runs `open_hook`, and then `start_hook` for the connections that are open. */
  async open(): Promise<string | undefined> {
    if (this.isOpen) return undefined;
    const fault = await this.appHook("open_hook", LIMITS.openSeconds);
    this.isOpen = !fault;
    if (this.isOpen) for (const routes of this.pipes) this.startHook(routes);
    return fault;
  }

  async health(): Promise<string | undefined> {
    return this.hooks.health ? this.appHook("health_hook", LIMITS.healthSeconds) : undefined;
  }

  async audit(entry: AuditEntry): Promise<string | undefined> {
    if (!this.isOpen) return "The app is not open.";
    return runHook(this.code.handler, "audit_hook", this.settings.own, LIMITS.auditHookSeconds, entry);
  }

  async facts(): Promise<Facts> {
    if (!this.isOpen && this.hasFacts) throw new Refused("Unavailable", "The app is not open.");
    const given = await this.code.handler.facts_hook?.();
    const facts = boundedFacts(given, LIMITS.facts);
    const lost = Object.entries(given ?? {}).flatMap(([key, value]) =>
      (value ?? null) === null || Object.hasOwn(facts, key.toLowerCase()) ? [] : key,
    );
    if (lost.length && !this.warned)
      log.warn(
        `Left out of facts_hook's result: ${someOf(lost, 5)}. It may have ${LIMITS.facts} texts, numbers or booleans, with keys like a label's but not version or state`,
      );
    this.warned ||= lost.length > 0;
    return facts;
  }

  connected(routes: PeerRoutes): void {
    this.pipes.add(routes);
    if (this.isOpen) this.startHook(routes);
  }

  disconnected(routes: PeerRoutes): void {
    this.pipes.delete(routes);
    this.stopHook(routes);
  }

  announce(name: StateEvent, args: readonly unknown[]): void {
    const { stateEvents } = this.code;
    // A class that gives one function both names hears of it once.
    for (const listener of new Set([stateEvents?.[name], stateEvents?.[OLD_NAMES[name] ?? name]]))
      if (listener) this.hook(name, () => Reflect.apply(listener, stateEvents, args));
  }

  /** Call it after the last call. An app hears its connections stop, and then closes. It can be opened again. */
  async close(): Promise<void> {
    await this.shut();
  }

  /** As `close`. Resolves with whether a `close_hook` has run and succeeded. */
  async shut(): Promise<boolean> {
    const { open, close } = this.hooks;
    const wasOpen = this.isOpen;
    if (!open && !close) return Promise.all(this.runningHooks).then(() => false);
    this.isOpen = false;
    for (const routes of [...this.connections.keys()]) this.stopHook(routes);
    // A start_hook that loops for as long as it is connected must not keep the next revision waiting.
    await within(STOP_HOOKS_MS, Promise.all(this.runningHooks), "").catch(ignore);
    return wasOpen && (await this.runCloseHook()) && close;
  }

  /** In a process that lives on, nothing else would free what an `open_hook` took before it failed. */
  async cleanUp(): Promise<void> {
    await this.appHook("close_hook", closingSecondsOf(this.settings.drain));
  }

  private async runCloseHook(): Promise<boolean> {
    const [fault, ...frames] =
      (await this.appHook("close_hook", closingSecondsOf(this.settings.drain)))?.split("\n") ?? [];
    if (fault) logFailure(fault, { detail: frames.join("\n") || undefined });
    this.closeFault = fault;
    return !fault;
  }

  private appHook(hook: AppHook, seconds: number): Promise<string | undefined> {
    return runAppHook({ handler: this.code.handler, methods: this.methods }, hook, this.settings.own, seconds);
  }

  private startHook(routes: PeerRoutes): void {
    const { handler } = this.code;
    if ((!handler.start_hook && !handler.stop_hook) || this.connections.has(routes)) return;
    const closed = new AbortController();
    const ctx = new CallContext(routes, closed.signal, "a hook");
    this.connections.set(routes, { ctx, closed });
    this.hook("start_hook", () => contexts.run(ctx, () => handler.start_hook?.(ctx)));
  }

  private stopHook(routes: PeerRoutes): void {
    const { ctx, closed } = this.connections.get(routes) ?? {};
    this.connections.delete(routes);
    closed?.abort();
    if (ctx) this.hook("stop_hook", () => contexts.run(ctx, () => this.code.handler.stop_hook?.(ctx)));
  }

  private hook(name: string, work: () => unknown): void {
    const running = Promise.try(work)
      .catch((error) => classOf(error) === "AbortError" || reportStray(`${name} threw`, error))
      .finally(() => this.runningHooks.delete(running));
    this.runningHooks.add(running);
  }
}
