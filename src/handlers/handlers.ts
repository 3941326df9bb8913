import { unlessAborted } from "../base/wait.ts";
import type { Settings } from "../config/table.ts";
import type { BufferBudget } from "../event/buffer-budget.ts";
import type { CodeSlot, HandlerHealth } from "../event/deployed-code.ts";
import type { Mount } from "../event/mount.ts";
import type { Route } from "../event/types.ts";
import type { Statsd } from "../telemetry/statsd.ts";
import type { ConnectionStateEvents } from "./api.ts";
import type { Code, StateEvent } from "./code.ts";
import type { PeerRoutes } from "./context.ts";
import { Dispatcher } from "./dispatcher.ts";
import { refusingExit } from "./exits.ts";
import type { Isolation } from "./isolate/isolation.ts";
import { loadUserCode } from "./load.ts";
import { LocalCode } from "./local-code.ts";
import type { NounOwners } from "./nouns.ts";
import { checkNouns } from "./nouns.ts";
import { type OwnOffers, ownOffers } from "./own-offers.ts";

/** All that answers a node's calls: the user's code with its hooks, and the mounts. */
export class Handlers {
  own: OwnOffers;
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

  private constructor(
    settings: Settings,
    public code: Code,
    private mounts: ReadonlyMap<string, Mount>,
    statsd: Statsd,
    private readonly buffers: BufferBudget,
    readonly isolation: Isolation | undefined,
  ) {
    this.dispatcher = new Dispatcher(settings, statsd);
    this.dispatcher.use(this.owners);
    this.own = ownOffers(this.owners);
  }

  /** Throws `UserError`. With `--isolate`, code that does not load is a fault and no error. */
  static async start(
    settings: Settings,
    mounts: ReadonlyMap<string, Mount>,
    statsd: Statsd,
    buffers: BufferBudget,
  ): Promise<Handlers> {
    const isolation = settings.isolate
      ? new (await import("./isolate/isolation.ts")).Isolation(settings, buffers)
      : undefined;
    const isolated = hasUserCode(settings) ? isolation?.unloaded : undefined;
    const handlers = new Handlers(
      settings,
      isolated ?? (await loadLocal(settings, buffers)),
      mounts,
      statsd,
      buffers,
      isolation,
    );
    await isolation?.start(isolated && settings, (code) => {
      handlers.use({ code });
      for (const listener of handlers.restartListeners) listener();
    });
    return handlers;
  }

  /** Loads the code anew for a reload. Pass the result to `use`. Throws `UserError`. */
  load(settings: Settings, signal: AbortSignal): Promise<Code> {
    return this.isolation && hasUserCode(settings)
      ? this.isolation.load(settings, signal)
      : unlessAborted(loadLocal(settings, this.buffers), signal);
  }

  /** What is left out stays. Throws `UserError`, and then changes nothing. */
  use({ code = this.code, mounts = this.mounts }: { code?: Code; mounts?: ReadonlyMap<string, Mount> }): void {
    const old = this.code;
    try {
      this.dispatcher.use({ ...this.owners, code, mounts });
    } catch (error) {
      if (code !== old) this.retire(code);
      throw error;
    }
    this.code = code;
    this.mounts = mounts;
    this.own = ownOffers(this.owners);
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
    this.own = ownOffers(owners);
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
    this.isolation?.swapTo(undefined);
    for (const slot of this.slots) void slot.vacate();
    await Promise.all([this.code.close(), ...this.closing]);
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

  private retire(code: Code): Promise<void> {
    const closing = code.close().finally(() => this.closing.delete(closing));
    this.closing.add(closing);
    return closing;
  }
}

function hasUserCode({ handler, stateEvents, resolver }: Settings): boolean {
  return !!(handler || stateEvents || resolver);
}

async function loadLocal(settings: Settings, buffers: BufferBudget): Promise<Code> {
  return new LocalCode(await refusingExit(() => loadUserCode(settings)), { traceback: settings.traceback, buffers });
}
