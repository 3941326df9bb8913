import type { Settings } from "../config/table.ts";
import type { BufferBudget } from "../event/buffer-budget.ts";
import type { Mount } from "../event/mount.ts";
import type { Route } from "../event/types.ts";
import type { Statsd } from "../telemetry/statsd.ts";
import type { PeerRoutes } from "./context.ts";
import { Dispatcher } from "./dispatcher.ts";
import { Hooks } from "./hooks.ts";
import { loadUserCode, type UserCode } from "./load.ts";
import { type OwnOffers, ownOffers } from "./own-offers.ts";

/** All that answers a node's calls: the user's code with its hooks, and the mounts. */
export class Handlers {
  readonly hooks: Hooks;
  own: OwnOffers;
  private readonly dispatcher: Dispatcher;

  private constructor(
    settings: Settings,
    public code: UserCode,
    private mounts: ReadonlyMap<string, Mount>,
    statsd: Statsd,
    buffers: BufferBudget,
  ) {
    this.dispatcher = new Dispatcher({ ...settings, buffers }, statsd);
    this.dispatcher.use(code, mounts);
    this.own = ownOffers(code, mounts);
    this.hooks = new Hooks(code);
  }

  /** Throws `UserError`. */
  static async load(
    settings: Settings,
    mounts: ReadonlyMap<string, Mount>,
    statsd: Statsd,
    buffers: BufferBudget,
  ): Promise<Handlers> {
    return new Handlers(settings, await loadUserCode(settings), mounts, statsd, buffers);
  }

  /** What is left out stays. Throws `UserError`, and then changes nothing. */
  use({ code = this.code, mounts = this.mounts }: { code?: UserCode; mounts?: ReadonlyMap<string, Mount> }): void {
    this.dispatcher.use(code, mounts);
    if (code !== this.code) this.hooks.use(code);
    this.code = code;
    this.mounts = mounts;
    this.own = ownOffers(code, mounts);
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
      ...(this.code.builtIn ? ["time", "cat//hello%20/world"] : gets.slice(0, 4)),
    ];
  }
}
