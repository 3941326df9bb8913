import { LIMITS } from "../../base/limits.ts";
import { nextTurn } from "../../base/wait.ts";
import type { HandlerHealth } from "../../event/deployed-code.ts";
import type { Route } from "../../event/types.ts";
import type { HostParts } from "./parts.ts";

export const LOOK_MS = 100;
/** How long a server has to send orders once it has been asked to. */
const ORDERS_MS = 15_000;
/** A handler has not stayed up if it has failed this often, and the trial has given it this long. */
const HANDLER_FAILURES = { count: 3, afterMs: 3000 };
/** A handler that has failed this recently is not held against what is tried. */
const RECENT_MS = 30_000;

/** What a trial needs of its node, beside the parts that deployments need. */
export interface TrialNode {
  /** By name: the handlers that have processes of their own. */
  health(): ReadonlyMap<string, HandlerHealth>;
  /** Gives up the pipe, so that the client has to dial another. */
  redial(): void;
  serverAnswersPings(): boolean;
}

/** How a trial has ended. One that is `called-off` gives no verdict. */
export type TrialResult =
  | { readonly outcome: "passed" | "called-off" }
  | {
      readonly outcome: "failed";
      readonly cause: string;
      /** The handlers that did not stay up, if that is why, and for how long one lasted each time. */
      readonly unwell?: { readonly handlers: readonly string[]; readonly lastedMs: number };
    };

export interface TrialTerms {
  readonly settle: number;
  /** The handlers that were not running before the trial. */
  readonly excused: readonly string[];
  /** Whether the node must show that it can connect a second time. */
  readonly redials: boolean;
  /** One more thing to show. It is called again for as long as it resolves with `undefined`. */
  rehearse?(server: Route): Promise<TrialResult | undefined>;
}

export function handlersToExcuse(node: Pick<TrialNode, "health">): string[] {
  return [...node.health()].flatMap(([name, { up, quietMs }]) => (!up || quietMs < RECENT_MS ? name : []));
}

/**
 * Runs in a node that has a new binary or new settings, to show that it stays connected with its handlers running, and
 * that it still takes orders. It waits for the server without a limit, and the watcher judges whose fault a long wait is.
 */
export class NodeTrial {
  /** Whether the trial has asked the server for orders, and has had none since. */
  awaitsOrders = false;
  private readonly startedAt = performance.now();
  private firstPipe: Route | undefined;
  private rehearsed = false;
  private pipe: { readonly server: Route | undefined; readonly since: number } = { server: undefined, since: 0 };
  /** Since when the pipe has been open and every handler up. */
  private wellSince = 0;

  constructor(
    private readonly trial: TrialTerms,
    private readonly host: HostParts,
    private readonly node: TrialNode,
    private readonly signal: AbortSignal,
  ) {}

  /** Resolves with `undefined` if the node is stopped first. */
  async run(isStopped: () => boolean): Promise<TrialResult | undefined> {
    for (await nextTurn(); !isStopped(); await Bun.sleep(LOOK_MS)) {
      const result = await this.step();
      if (result && !isStopped()) return result;
    }
    return undefined;
  }

  /** Does the next thing that is due. Resolves with `undefined` while the trial goes on. */
  private async step(): Promise<TrialResult | undefined> {
    const { host, signal } = this;
    if (signal.aborted) return { outcome: "called-off" };
    const server = host.server();
    if (server !== this.pipe.server) {
      this.pipe = { server, since: performance.now() };
      this.wellSince = performance.now();
    }
    const failure = this.judgeHandlers();
    if (failure || !server) return failure;
    if (!this.firstPipe && this.trial.redials) {
      this.firstPipe = server;
      this.node.redial();
    }
    if (server === this.firstPipe) return undefined;
    if (!this.rehearsed) return this.rehearse(server);
    const settled = this.allUp() && performance.now() - this.wellSince >= this.trial.settle * 1000;
    return settled && (await host.report()) && !signal.aborted ? { outcome: "passed" } : undefined;
  }

  private get judged(): [name: string, health: HandlerHealth][] {
    return [...this.node.health()].filter(([name]) => !this.trial.excused.includes(name));
  }

  private allUp(): boolean {
    return this.judged.every(([, { up }]) => up);
  }

  private judgeHandlers(): TrialResult | undefined {
    const now = performance.now();
    const unwell = this.judged.filter(([, { up, quietMs }]) => !up || now - quietMs > this.wellSince);
    if (unwell.length) this.wellSince = now;
    const elapsedMs = now - this.startedAt;
    // Once the time for loading has passed, the time to settle would no longer fit within the watcher's patience.
    const overdue = !!this.pipe.server && now - this.pipe.since > LIMITS.loadSeconds * 1000;
    const hopeless = unwell.filter(
      ([, { failures }]) => overdue || (failures >= HANDLER_FAILURES.count && elapsedMs > HANDLER_FAILURES.afterMs),
    );
    const [, health] = hopeless[0] ?? [];
    if (!health) return undefined;
    const lastedMs = Math.min(
      elapsedMs / Math.max(1, health.failures),
      (this.trial.settle + LIMITS.loadSeconds) * 1000,
    );
    return {
      outcome: "failed",
      cause: `A handler that ran before does not run under it. ${health.why}`,
      unwell: { handlers: hopeless.map(([name]) => name), lastedMs },
    };
  }

  private async rehearse(server: Route): Promise<TrialResult | undefined> {
    const result = this.trial.rehearse ? await this.trial.rehearse(server) : { outcome: "passed" as const };
    return result?.outcome === "passed" ? this.ping(server) : result;
  }

  private async ping(server: Route): Promise<TrialResult | undefined> {
    const { host, signal } = this;
    this.awaitsOrders = this.node.serverAnswersPings();
    const heard = await host.report();
    const isWaiting = (): boolean => this.awaitsOrders && heard && host.server() === server && !signal.aborted;
    for (let waitedMs = 0; isWaiting(); waitedMs += LOOK_MS) {
      if (waitedMs > ORDERS_MS) return { outcome: "failed", cause: "It takes no orders from the server." };
      await Bun.sleep(LOOK_MS);
    }
    this.rehearsed = !this.awaitsOrders;
    return undefined;
  }
}
