import { classOf, messageOf } from "../base/errors.ts";
import { limited } from "../telemetry/log.ts";
import { type ConnectionStateEvents, contexts } from "./api.ts";
import { CallContext, type PeerRoutes } from "./context.ts";
import { userFrames } from "./invoke.ts";
import type { UserCode } from "./load.ts";

const OLD_NAMES: { [Name in keyof ConnectionStateEvents]?: keyof ConnectionStateEvents } = {
  connection_success: "connect_success",
  connection_fail: "connect_fail",
};

const logFailure = limited("error", "failures in user code");

/** For user code that answers no call: its failure is logged and ends nothing. */
export function reportStray(where: string, error: unknown): void {
  logFailure(`${where}: ${classOf(error)}: ${messageOf(error)}`, {
    detail: userFrames(error),
  });
}

/** Runs the user's per-connection hooks and connection-state events. */
export class Hooks {
  /** Hooks that have not finished. Shutdown waits for them. */
  running = 0;
  private readonly connections = new Map<PeerRoutes, { ctx: CallContext; closed: AbortController } | undefined>();

  constructor(private code: UserCode) {}

  /** The old handler sees every connection stop and the new one sees it start, so each has a true picture. */
  use(code: UserCode): void {
    const connections = [...this.connections.keys()];
    for (const routes of connections) this.stop(routes);
    this.code = code;
    for (const routes of connections) this.start(routes);
  }

  start(routes: PeerRoutes): void {
    const { handler } = this.code;
    const closed = handler.start_hook || handler.stop_hook ? new AbortController() : undefined;
    const hooked = closed && { closed, ctx: new CallContext(routes, closed.signal) };
    this.connections.set(routes, hooked);
    if (hooked) this.run("start_hook", () => contexts.run(hooked.ctx, () => handler.start_hook?.(hooked.ctx)));
  }

  stop(routes: PeerRoutes): void {
    const { handler } = this.code;
    const hooked = this.connections.get(routes);
    this.connections.delete(routes);
    hooked?.closed.abort();
    if (hooked) this.run("stop_hook", () => contexts.run(hooked.ctx, () => handler.stop_hook?.(hooked.ctx)));
  }

  announce<Name extends keyof ConnectionStateEvents>(
    name: Name,
    ...args: Parameters<NonNullable<ConnectionStateEvents[Name]>>
  ): void {
    const { stateEvents } = this.code;
    // A class that gives one function both names hears of it once.
    for (const listener of new Set([stateEvents?.[name], stateEvents?.[OLD_NAMES[name] ?? name]]))
      if (listener) this.run(name, () => Reflect.apply(listener, stateEvents, args));
  }

  private run(name: string, work: () => unknown): void {
    this.running++;
    Promise.try(work)
      .catch((error) => classOf(error) === "AbortError" || reportStray(`${name} threw`, error))
      .finally(() => this.running--);
  }
}
