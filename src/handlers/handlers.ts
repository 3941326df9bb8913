import { ignore } from "../base/errors.ts";
import { unlessAborted } from "../base/wait.ts";
import type { Settings } from "../config/table.ts";
import type { BufferBudget } from "../event/buffer-budget.ts";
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
import { type OwnOffers, ownOffers } from "./own-offers.ts";

/** All that answers a node's calls: the user's code with its hooks, and the mounts. */
export class Handlers {
  own: OwnOffers;
  /** Called when a handler's process has been started again, and may offer something else. */
  onRestart: () => void = ignore;
  private readonly dispatcher: Dispatcher;
  private readonly connections = new Set<PeerRoutes>();
  /** Of code that has been replaced. */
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
    this.dispatcher.use(code, mounts);
    this.own = ownOffers(code, mounts);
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
    await isolation?.start(!!isolated, (code) => {
      handlers.use({ code });
      handlers.onRestart();
    });
    return handlers;
  }

  /** For a reload. Pass the result to `use`. Throws `UserError`. */
  load(settings: Settings, signal: AbortSignal): Promise<Code> {
    return this.isolation && hasUserCode(settings)
      ? this.isolation.load(settings, signal)
      : unlessAborted(loadLocal(settings, this.buffers), signal);
  }

  /** What is left out stays. Throws `UserError`, and then changes nothing. */
  use({ code = this.code, mounts = this.mounts }: { code?: Code; mounts?: ReadonlyMap<string, Mount> }): void {
    const old = this.code;
    try {
      this.dispatcher.use(code, mounts);
    } catch (error) {
      if (code !== old) this.retire(code);
      throw error;
    }
    this.code = code;
    this.mounts = mounts;
    this.own = ownOffers(code, mounts);
    if (code === old) return;
    // The old code sees every connection stop and the new one sees it start, so each has a true picture.
    for (const routes of this.connections) old.disconnected(routes);
    this.isolation?.swapTo(code);
    for (const routes of this.connections) code.connected(routes);
    this.retire(old);
  }

  /** Returns the route for one connection's events. */
  connect(routes: PeerRoutes): Route {
    this.connections.add(routes);
    this.code.connected(routes);
    return this.dispatcher.routeFor(routes);
  }

  disconnect(routes: PeerRoutes): void {
    this.connections.delete(routes);
    this.code.disconnected(routes);
  }

  announce<Name extends StateEvent>(name: Name, ...args: Parameters<NonNullable<ConnectionStateEvents[Name]>>): void {
    this.code.announce(name, args);
  }

  /** Resolves when the hooks have finished, and the handler's processes have ended. */
  async close(): Promise<void> {
    this.isolation?.swapTo(undefined);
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

  private retire(code: Code): void {
    const closing = code.close().finally(() => this.closing.delete(closing));
    this.closing.add(closing);
  }
}

function hasUserCode({ handler, stateEvents, resolver }: Settings): boolean {
  return !!(handler || stateEvents || resolver);
}

async function loadLocal(settings: Settings, buffers: BufferBudget): Promise<Code> {
  return new LocalCode(await refusingExit(() => loadUserCode(settings)), { traceback: settings.traceback, buffers });
}
