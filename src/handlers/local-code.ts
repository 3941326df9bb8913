import { classOf, messageOf } from "../base/errors.ts";
import type { Facts } from "../base/facts.ts";
import { boundedFacts } from "../base/facts.ts";
import { LIMITS } from "../base/limits.ts";
import { someOf } from "../base/lists.ts";
import { discard } from "../event/body.ts";
import { CODE, failure } from "../event/failure.ts";
import type { PipeEvent, Reply } from "../event/types.ts";
import { limited, log } from "../telemetry/log.ts";
import { type ConnectionStateEvents, contexts } from "./api.ts";
import type { Code, MethodSpec, StateEvent } from "./code.ts";
import { CallContext, type PeerRoutes } from "./context.ts";
import { Invocation, type InvokeSettings, userFrames } from "./invoke.ts";
import type { UserCode } from "./load.ts";
import { jsonSchemaOf } from "./schemas.ts";

const OLD_NAMES: { [Name in keyof ConnectionStateEvents]?: keyof ConnectionStateEvents } = {
  connection_success: "connect_success",
  connection_fail: "connect_fail",
};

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

/** Runs the user's methods, hooks and connection-state events in this process. */
export class LocalCode implements Code {
  readonly methods: readonly MethodSpec[];
  readonly builtIn: boolean;
  readonly resolver: Code["resolver"];
  private readonly connections = new Map<PeerRoutes, { ctx: CallContext; closed: AbortController }>();
  private warned = false;
  private readonly hooks = new Set<Promise<unknown>>();

  constructor(
    private readonly code: UserCode,
    private readonly settings: InvokeSettings,
  ) {
    this.builtIn = code.builtIn ?? false;
    this.resolver = code.resolver;
    this.methods = Array.from(code.methods, ([name, { required, parameters, options, query, empty }]) => {
      const { summary, concurrency, timeout } = options;
      const body = jsonSchemaOf(options.body, "input");
      const returns = jsonSchemaOf(options.returns, "output");
      return { name, required, parameters, summary, concurrency, timeout, body, query: query?.json, returns, empty };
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

  run(name: string, args: string[], event: PipeEvent, routes: PeerRoutes): Reply | Promise<Reply> {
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

  async facts(): Promise<Facts> {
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
    const { handler } = this.code;
    if (!handler.start_hook && !handler.stop_hook) return;
    const closed = new AbortController();
    const ctx = new CallContext(routes, closed.signal, "a hook");
    this.connections.set(routes, { ctx, closed });
    this.hook("start_hook", () => contexts.run(ctx, () => handler.start_hook?.(ctx)));
  }

  disconnected(routes: PeerRoutes): void {
    const { ctx, closed } = this.connections.get(routes) ?? {};
    this.connections.delete(routes);
    closed?.abort();
    if (ctx) this.hook("stop_hook", () => contexts.run(ctx, () => this.code.handler.stop_hook?.(ctx)));
  }

  announce(name: StateEvent, args: readonly unknown[]): void {
    const { stateEvents } = this.code;
    // A class that gives one function both names hears of it once.
    for (const listener of new Set([stateEvents?.[name], stateEvents?.[OLD_NAMES[name] ?? name]]))
      if (listener) this.hook(name, () => Reflect.apply(listener, stateEvents, args));
  }

  async close(): Promise<void> {
    await Promise.all(this.hooks);
  }

  private hook(name: string, work: () => unknown): void {
    const running = Promise.try(work)
      .catch((error) => classOf(error) === "AbortError" || reportStray(`${name} threw`, error))
      .finally(() => this.hooks.delete(running));
    this.hooks.add(running);
  }
}
