import { messageOf } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import type { HandlerHealth } from "../../event/deployed-code.ts";
import type { Route } from "../../event/types.ts";
import { fromServer, Interrupted } from "../host/fetch.ts";
import type { HostParts } from "../host/parts.ts";
import { UPGRADE } from "../statement.ts";
import type { Binaries } from "./host-binaries.ts";
import type { UpgradeDoubt, UpgradeTrial } from "./state.ts";

export const LOOK_MS = 100;
const RETRY_MS = 1000;
/** Times that fetching may fail over a pipe that stays open. */
const MOST_FETCHES = 3;
/** How long a server has to send orders once it has been asked to. */
const ORDERS_MS = 15_000;
/** A handler has not stayed up if it has failed this often, and the trial has given it this long. */
const HANDLER_FAILURES = { count: 3, afterMs: 3000 };
/** The old binary watches a handler for twice the time that it lasted under the new one, and this much more. */
const OBSERVE_MS = 5000;

/** What a trial needs of its node, beside the parts that deployments need. */
export interface TrialNode {
  /** By name: the handlers that have processes of their own. */
  health(): ReadonlyMap<string, HandlerHealth>;
  /** Gives up the pipe, so that the client has to dial another. */
  redial(): void;
  serverAnswersPings(): boolean;
}

/** How a trial has ended. A trial that is `called-off` gives no verdict on the binary. */
export type TrialResult =
  | { readonly outcome: "passed" | "called-off" }
  | { readonly outcome: "failed"; readonly cause: string; readonly doubt?: UpgradeDoubt };

/**
 * Runs in a new binary, to show that it stays connected with its handlers running, and that it can do all that the next
 * upgrade will need. It waits for the server without a limit, and the watcher judges whose fault a long wait is.
 */
export class Trial {
  /** Whether the trial has asked the server for orders, and has had none since. */
  awaitsOrders = false;
  private readonly startedAt = performance.now();
  private firstPipe: Route | undefined;
  private rehearsed = false;
  private failedFetches = 0;
  private pipe: { readonly server: Route | undefined; readonly since: number } = { server: undefined, since: 0 };
  /** Since when the pipe has been open and every handler up. */
  private wellSince = 0;

  constructor(
    private readonly trial: UpgradeTrial,
    private readonly host: HostParts,
    private readonly node: TrialNode,
    private readonly binaries: Binaries,
    private readonly signal: AbortSignal,
  ) {}

  /** Does the next thing that is due. Resolves with `undefined` while the trial goes on. */
  async step(): Promise<TrialResult | undefined> {
    const { host, signal } = this;
    if (signal.aborted) return { outcome: "called-off" };
    const server = host.server();
    if (server !== this.pipe.server) {
      this.pipe = { server, since: performance.now() };
      this.wellSince = performance.now();
    }
    const failure = this.judgeHandlers();
    if (failure || !server) return failure;
    if (!this.firstPipe) {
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
      doubt: { trial: this.trial, handlers: hopeless.map(([name]) => name), observeMs: 2 * lastedMs + OBSERVE_MS },
    };
  }

  private async rehearse(server: Route): Promise<TrialResult | undefined> {
    const { host, signal } = this;
    const { signed, content } = this.trial.binary;
    try {
      host.trust.open(signed, "upgrade");
      await this.binaries.rehearse(content, fromServer(server, { name: UPGRADE, content }, signal));
    } catch (error) {
      if (signal.aborted || host.server() !== server) return undefined;
      if (!(error instanceof Interrupted))
        return { outcome: "failed", cause: `It could not take another upgrade. ${messageOf(error)}` };
      if (error.refusal === "Denied") return { outcome: "called-off" };
      const serverIsAtFault = error.refusal === "Unavailable" || error.refusal === "Busy";
      if (!serverIsAtFault && ++this.failedFetches >= MOST_FETCHES)
        return { outcome: "failed", cause: `It cannot fetch a block from the server: ${messageOf(error)}` };
      await Bun.sleep(RETRY_MS);
      return undefined;
    }
    return this.ping(server);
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

/** In the old binary: resolves with those of the handlers in doubt that do not stay up under it either. */
export async function observe(doubt: UpgradeDoubt, node: TrialNode, signal: AbortSignal): Promise<string[]> {
  const which = (fits: (health: HandlerHealth) => boolean): string[] =>
    [...node.health()].flatMap(([name, health]) => (doubt.handlers.includes(name) && fits(health) ? name : []));
  for (let waitedMs = 0; waitedMs < doubt.observeMs && !signal.aborted; waitedMs += LOOK_MS) {
    const failed = which(({ failures }) => failures > 0);
    if (failed.length === doubt.handlers.length) break;
    await Bun.sleep(LOOK_MS);
  }
  return which(({ failures, up }) => failures > 0 || !up);
}
