import { ignore, messageOf, UserError } from "../base/errors.ts";
import { unlessAborted, within } from "../base/wait.ts";
import type { Settings } from "../config/table.ts";
import type { BufferBudget } from "../event/buffer-budget.ts";
import type { CodeSlot, HandlerHealth } from "../event/deployed-code.ts";
import { refuse } from "../event/failure.ts";
import type { Mount } from "../event/mount.ts";
import type { Route } from "../event/types.ts";
import type { Readings } from "../telemetry/metrics.ts";
import type { Statsd } from "../telemetry/statsd.ts";
import type { ConnectionStateEvents } from "./api.ts";
import { START_MS } from "./app/downtime.ts";
import { LocalApp } from "./app/local-app.ts";
import { Schedules } from "./app/schedules.ts";
import { SelfCalls } from "./app/self-calls.ts";
import { type Code, NO_APP_HOOKS, type Openable, type Replaceable, type StateEvent } from "./code.ts";
import { type PeerRoutes, serveCalls } from "./context.ts";
import { Dispatcher } from "./dispatcher.ts";
import { refusingExit } from "./exits.ts";
import type { IsolatedCode } from "./isolate/isolated-code.ts";
import type { Isolation } from "./isolate/isolation.ts";
import { loadUserCode } from "./load.ts";
import { LocalCode } from "./local-code.ts";
import type { NounOwners } from "./nouns.ts";
import { checkNouns, methodsInForce } from "./nouns.ts";
import { type OwnOffers, ownOffers } from "./own-offers.ts";

type LoadedCode = Code & Openable;

/** It stands in until the node's code has loaded. */
const NO_CODE: Code = {
  methods: [],
  hooks: NO_APP_HOOKS,
  resolver: undefined,
  run: (_, __, event) => refuse(event, "Unavailable", "The handler is loading."),
  facts: async () => ({}),
  connected: ignore,
  disconnected: ignore,
  announce: ignore,
  close: async () => {},
};

/** New code has failed after the old had closed, and the old did not open again. */
export class HandlerLost extends UserError {}

function failOn(fault: string | undefined): void {
  if (fault) throw new UserError(fault);
}

/** All that answers a node's calls: the user's code with its hooks, and the mounts. */
export class Handlers {
  own: OwnOffers;
  code: Code;
  readonly self: SelfCalls;
  readonly schedules: Schedules;
  readonly isolation: Isolation | undefined;
  /** Called when a handler's process has been started again, and may offer something else. */
  readonly restartListeners: (() => void)[] = [];
  private readonly dispatcher: Dispatcher;
  private deployed: ReadonlyMap<string, Code> = new Map();
  readonly connections = new Set<PeerRoutes>();
  /** The deployments' code that hears of connections, whether or not it takes calls yet. */
  private readonly guests = new Set<Code>();
  readonly slots = new Set<Pick<CodeSlot, "vacate"> & { readonly name: string; readonly isolation: Isolation }>();
  /** Each resolves when code that has been replaced has closed. */
  private readonly closing = new Set<Promise<void>>();
  private closed = false;

  private constructor(
    private readonly settings: Settings,
    private mounts: ReadonlyMap<string, Mount>,
    statsd: Statsd,
    private readonly buffers: BufferBudget,
    Isolating: typeof Isolation | undefined,
  ) {
    this.dispatcher = new Dispatcher(settings, statsd);
    this.self = new SelfCalls(settings.role, settings.timeout * 1000, this.dispatcher);
    serveCalls(this.self.routes);
    this.schedules = new Schedules(settings, this.self.direct);
    this.isolation = Isolating && new Isolating(settings, buffers, this.self.routes.front);
    this.code = (hasUserCode(settings) && this.isolation?.unloaded) || NO_CODE;
    this.dispatcher.use(this.owners);
    this.own = ownOffers(this.owners);
  }

  /** Loads the code, and opens none of it. Throws `UserError`. With `--isolate`, code that does not load is a fault and no error. */
  static async start(
    settings: Settings,
    mounts: ReadonlyMap<string, Mount>,
    statsd: Statsd,
    buffers: BufferBudget,
  ): Promise<Handlers> {
    const Isolating = settings.isolate ? (await import("./isolate/isolation.ts")).Isolation : undefined;
    const handlers = new Handlers(settings, mounts, statsd, buffers, Isolating);
    if (handlers.code === NO_CODE) handlers.use({ code: await handlers.loadLocal(settings) });
    return handlers;
  }

  /**
   * Starts the code, now that it can call other nodes by `outward`. It waits only so long for code that is slow to load or
   * to open.
   */
  async open(outward: Route): Promise<void> {
    const { settings, isolation, code } = this;
    this.self.connect(outward);
    this.schedules.start();
    if (code instanceof LocalApp) await within(START_MS, code.bringUp(), "").catch(ignore);
    await isolation?.start(hasUserCode(settings) ? settings : undefined, (loaded) => {
      this.use({ code: loaded });
      for (const listener of this.restartListeners) listener();
    });
  }

  /** Loads the code anew for a reload. Pass the result to `replace`. Throws `UserError`. */
  load(settings: Settings, signal: AbortSignal): Promise<LoadedCode> {
    return this.isolation && hasUserCode(settings)
      ? this.isolation.load(settings, signal)
      : unlessAborted(this.loadLocal(settings), signal);
  }

  /**
   * Puts new code and mounts in force. What is left out stays. If either code has an `open_hook`, the old closes before
   * the new opens. Resolves with a warning, if there is one. Throws `UserError`, and then the old code runs, or
   * else `HandlerLost`.
   */
  async replace({
    code,
    mounts = this.mounts,
  }: {
    code?: LoadedCode;
    mounts?: ReadonlyMap<string, Mount>;
  }): Promise<string | undefined> {
    const keeper: Replaceable | undefined =
      this.code instanceof LocalApp ? this.code : this.code.whenReady && this.isolation;
    const isExclusive = code && (code.hooks.open || this.code.hooks.open);
    let isDown = false;
    let warning: string | undefined;
    try {
      if (isExclusive) {
        checkNouns({ ...this.owners, code, mounts });
        failOn(await code.check([...this.connections].at(-1) ?? this.self.routes));
        isDown = true;
        await keeper?.takeDown(true);
        warning = keeper instanceof LocalApp ? keeper.closeWarning : undefined;
        failOn((await this.opened(code)) ?? (await code.health()));
      }
      this.use({ code, mounts });
    } catch (error) {
      if (code) await this.discard(code);
      const cause = [messageOf(error), warning].filter(Boolean).join("\n");
      if (isDown && keeper && !this.closed && !(await keeper.reopen())) throw new HandlerLost(cause);
      throw warning ? new UserError(cause) : error;
    }
    if (code instanceof LocalApp) await code.bringUp();
    return warning;
  }

  /** What is left out stays. Throws `UserError`, and then changes nothing. */
  private use({ code = this.code, mounts = this.mounts }: { code?: Code; mounts?: ReadonlyMap<string, Mount> }): void {
    const old = this.code;
    try {
      this.dispatcher.use({ ...this.owners, code, mounts });
    } catch (error) {
      if (code !== old) this.retire(code);
      throw error;
    }
    this.code = code;
    this.mounts = mounts;
    this.describe(this.owners);
    if (code === old) return;
    // The old code sees every connection stop and the new one sees it start, so each has a true picture.
    for (const routes of this.connections) old.disconnected(routes);
    this.isolation?.swapTo(code);
    for (const routes of this.connections) code.connected(routes);
    this.retire(old);
  }

  /** The node's nouns as they would be with this code for a deployment, or with none. Throws `UserError`. */
  withDeployed(name: string, code: Code | undefined): NounOwners {
    const deployed = new Map(this.deployed);
    deployed.delete(name);
    if (code) deployed.set(name, code);
    const owners = { ...this.owners, deployed };
    checkNouns(owners);
    return owners;
  }

  /** Sends a deployment's calls to this code. Throws `UserError`, and then changes nothing. */
  place(name: string, code: Code | undefined): void {
    const owners = this.withDeployed(name, code);
    this.dispatcher.use(owners);
    this.deployed = owners.deployed;
    this.describe(owners);
  }

  /** A deployment's code hears of the connections from now on, beginning with those that are open. */
  attach(code: Code): void {
    if (this.guests.has(code)) return;
    this.guests.add(code);
    for (const routes of this.connections) code.connected(routes);
  }

  /** Resolves when it has finished its calls and ended. */
  detach(code: Code): Promise<void> {
    if (this.guests.delete(code)) for (const routes of this.connections) code.disconnected(routes);
    return this.retire(code);
  }

  /** Returns the route for one connection's events. */
  connect(routes: PeerRoutes): Route {
    this.connections.add(routes);
    for (const code of [this.code, ...this.guests]) code.connected(routes);
    return this.dispatcher.routeFor(routes);
  }

  disconnect(routes: PeerRoutes): void {
    this.connections.delete(routes);
    for (const code of [this.code, ...this.guests]) code.disconnected(routes);
  }

  announce<Name extends StateEvent>(name: Name, ...args: Parameters<NonNullable<ConnectionStateEvents[Name]>>): void {
    for (const code of this.codes) code.announce(name, args);
  }

  /** Resolves when the hooks have finished, and the handler's processes have ended. */
  async close(): Promise<void> {
    this.closed = true;
    this.isolation?.swapTo(undefined);
    for (const slot of this.slots) void slot.vacate();
    await Promise.all([this.code.close(), ...this.closing]);
    await this.schedules.stop();
  }

  /** Whether some code has a `close_hook`, or may be in a scheduled run, and so must be waited for. */
  get closesSlowly(): boolean {
    return this.schedules.statuses.length > 0 || this.codes.some(({ hooks }) => hooks.close || hooks.open);
  }

  readings(): Readings {
    const keepers = [
      this.code instanceof LocalApp ? this.code : this.isolation,
      ...Array.from(this.slots, (slot) => slot.isolation),
    ];
    const failed = this.schedules.statuses.filter(({ last }) => last?.cause);
    return {
      ...this.isolation?.readings(),
      handlers_unhealthy: {
        help: "Handlers and deployments whose health_hook says that they are not working.",
        value: keepers.filter((each) => each?.sickness).length,
      },
      schedules_failed: { help: "Schedules whose last run did not succeed.", value: failed.length },
    };
  }

  /** A few calls that would be answered, for a newcomer to try. */
  examplePaths(): string[] {
    const gets = this.code.methods.flatMap(({ name, required }) =>
      name.startsWith("get_") ? name.slice(4) + (required ? `/${"/ARG".repeat(required)}` : "") : [],
    );
    return [
      ...[...this.mounts.keys()].map((noun) => `${noun}/`),
      ...(this.code.builtIn ? ["time", "cat//hello%20/world"] : gets.slice(0, 4)),
    ];
  }

  /**
   * The health of the handlers that have processes of their own. The node's is under "", and each deployment's under
   * its name.
   */
  health(): Map<string, HandlerHealth> {
    const own = this.code.whenReady && this.isolation ? [{ name: "", isolation: this.isolation }] : [];
    const placed = [...this.slots].filter(({ name }) => this.deployed.has(name));
    return new Map([...own, ...placed].map(({ name, isolation }) => [name, isolation.health]));
  }

  codeOf(deployment: string): Code | undefined {
    return this.deployed.get(deployment);
  }

  /** All that takes calls. */
  get codes(): Code[] {
    return [this.code, ...this.deployed.values()];
  }

  private get owners(): NounOwners {
    return { code: this.code, mounts: this.mounts, deployed: this.deployed };
  }

  private describe(owners: NounOwners): void {
    this.own = ownOffers(owners);
    this.schedules.use(methodsInForce(owners).map(({ method, deployment }) => ({ ...method, deployment })));
  }

  private async loadLocal(settings: Settings): Promise<LoadedCode> {
    const { traceback, drain, role } = settings;
    const { buffers } = this;
    const loaded = await refusingExit(() => loadUserCode(settings));
    const code = new LocalCode(loaded, { traceback, drain, buffers, own: this.self.routes });
    if (!Object.values(code.hooks).includes(true)) return code;
    return new LocalApp(code, { name: `The ${role}'s handler`, drain, traceback, buffers, inForce: () => this.code });
  }

  private isIsolated(code: Code): code is IsolatedCode {
    return !!this.isolation?.alive.has(code as IsolatedCode);
  }

  private opened(code: LoadedCode): Promise<string | undefined> {
    if (this.closed) return Promise.resolve("The node is stopping.");
    return this.isolation && this.isIsolated(code) ? this.isolation.open(code) : code.open();
  }

  private discard(code: Code): Promise<void> {
    return this.isolation && this.isIsolated(code) ? this.isolation.discard(code) : code.close();
  }

  private retire(code: Code): Promise<void> {
    const closing = code.close().finally(() => this.closing.delete(closing));
    this.closing.add(closing);
    return closing;
  }
}

function hasUserCode({ handler, stateEvents, resolver }: Settings): boolean {
  return !!(handler || stateEvents || resolver);
}
