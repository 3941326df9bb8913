import type { Settings } from "../config/table.ts";
import type { Mount } from "../event/mount.ts";
import type { Route } from "../event/types.ts";
import type { Statsd } from "../telemetry/statsd.ts";
import type { PeerRoutes } from "./context.ts";
import { Dispatcher } from "./dispatcher.ts";
import { Hooks } from "./hooks.ts";
import type { UserCode } from "./load.ts";
import { loadUserCode } from "./load.ts";

/** All that answers a node's calls: the user's code with its hooks, and the mounts. */
export class Handlers {
  readonly hooks: Hooks;
  private readonly dispatcher: Dispatcher;

  private constructor(
    private readonly settings: Settings,
    public code: UserCode,
    private readonly mounts: ReadonlyMap<string, Mount>,
    statsd: Statsd,
  ) {
    this.dispatcher = new Dispatcher(settings, mounts, statsd);
    this.dispatcher.use(code);
    this.hooks = new Hooks(code);
  }

  /** Throws `UserError`. */
  static async load(settings: Settings, mounts: ReadonlyMap<string, Mount>, statsd: Statsd): Promise<Handlers> {
    return new Handlers(settings, await loadUserCode(settings), mounts, statsd);
  }

  /** Throws `UserError`, and then keeps the old code. */
  async reload(settings: Settings): Promise<void> {
    const code = await loadUserCode(settings);
    this.dispatcher.use(code);
    this.hooks.use(code);
    this.code = code;
  }

  /** Returns the route for one connection's events. */
  connect(routes: PeerRoutes): Route {
    this.hooks.start(routes);
    return this.dispatcher.routeFor(routes);
  }

  disconnect(routes: PeerRoutes): void {
    this.hooks.stop(routes);
  }

  /** A few calls that would be answered, for a newcomer to try. */
  examplePaths(): string[] {
    const gets = [...this.code.methods].flatMap(([name, { required }]) =>
      name.startsWith("get_") ? name.slice(4) + (required ? `/${"/ARG".repeat(required)}` : "") : [],
    );
    return [
      ...[...this.mounts.keys()].map((noun) => `${noun}/`),
      ...(this.settings.handler ? gets.slice(0, 4) : ["time", "cat//hello%20/world"]),
    ];
  }
}
