import type { Facts } from "../../base/facts.ts";
import { isBytes } from "../../event/body.ts";
import type { BufferBudget } from "../../event/buffer-budget.ts";
import type { PipeEvent, Reply } from "../../event/types.ts";
import type { AuditEntry } from "../../telemetry/audit-entry.ts";
import { clearFault, setFault } from "../../telemetry/faults.ts";
import type { AppHooks, Code, MethodArguments, MethodSpec, Openable, Replaceable, StateEvent } from "../code.ts";
import type { PeerRoutes } from "../context.ts";
import type { LocalCode } from "../local-code.ts";
import { CallsInFlight, FROM_OWN_CODE, STREAMS_MS } from "./calls-in-flight.ts";
import { OPENING, type Outage, PAUSE_MS, restartPauseMs, SWAPPING, WaitingCalls } from "./downtime.ts";
import { HealthWatch } from "./health-watch.ts";

export interface LocalAppSettings {
  /** What a fault calls it, such as "The client's handler". */
  readonly name: string;
  readonly drain: number;
  readonly traceback: boolean;
  readonly buffers: BufferBudget;
  /** The code that takes the node's calls now. Calls that were queued for this one go there once it is replaced. */
  inForce(): Code;
}

/**
 * A handler in the node's own process that has the hooks of an app. It has no process to restart, so it is closed and
 * opened again instead.
 */
export class LocalApp implements Code, Openable, Replaceable {
  readonly methods: readonly MethodSpec[];
  readonly hooks: AppHooks;
  readonly resolver: Code["resolver"];
  /** Why its `health_hook` says that it is not working. */
  sickness: string | undefined;
  private outage: Outage | undefined = OPENING;
  private readonly calls = new CallsInFlight();
  private readonly waiting: WaitingCalls;
  /** Its hooks run one at a time, in the order in which they were asked for. */
  private turn: Promise<unknown> = Promise.resolve();
  /** It fires when the app is taken down, and so ends any attempt to bring it up. */
  private running = new AbortController();
  private watch: HealthWatch | undefined;
  private isOpen = false;
  private isFinishing = false;
  private replaced = false;
  private failures = 0;

  constructor(
    private readonly code: LocalCode,
    private readonly settings: LocalAppSettings,
  ) {
    this.methods = code.methods;
    this.hooks = code.hooks;
    this.resolver = code.resolver;
    this.waiting = new WaitingCalls({
      outage: () => (this.replaced && settings.inForce() !== this ? undefined : this.outage),
      patienceMs: ({ lifetime }) => settings.buffers.patienceFor(lifetime),
      // The cause has the paths and lines of a traceback.
      refusalFor: ({ caller }) =>
        `${settings.name} is not running.${settings.traceback && caller.permit === "all" ? ` ${this.outage?.why}` : ""}`,
    });
  }

  /** What its operator should know if it did not close in good order, since nothing else can free what it holds. */
  get closeWarning(): string | undefined {
    const fault = this.code.closeFault;
    return fault && `The old handler may still hold what it had opened, until the node restarts. Its ${fault}`;
  }

  whenReady(event: PipeEvent): Promise<Reply | undefined> | undefined {
    return !this.outage || (this.isFinishing && event.plan === FROM_OWN_CODE) ? undefined : this.waiting.wait(event);
  }

  run(name: string, args: MethodArguments, event: PipeEvent, routes: PeerRoutes): Reply | Promise<Reply> {
    const waiting = this.whenReady(event);
    if (waiting) return waiting.then((refused) => refused ?? this.settings.inForce().run(name, args, event, routes));
    const { calls } = this;
    const finish = (reply: Reply): Reply => {
      calls.answered();
      if (isBytes(reply.body)) calls.ended(name);
      else event.lifetime.onEnd(() => calls.ended(name));
      return reply;
    };
    calls.began(name);
    const reply = this.code.run(name, args, event, routes);
    return reply instanceof Promise ? reply.then(finish) : finish(reply);
  }

  check(routes: PeerRoutes): Promise<string | undefined> {
    return this.code.check(routes);
  }

  open(): Promise<string | undefined> {
    return this.inTurn(async () => {
      if (this.isOpen) return undefined;
      const fault = await this.code.open();
      if (fault) await this.code.cleanUp();
      this.isOpen = !fault;
      return fault;
    });
  }

  audit(entry: AuditEntry): Promise<string | undefined> {
    return this.code.audit(entry);
  }

  health(): Promise<string | undefined> {
    return this.code.health();
  }

  /** Opens it if it is not open, and has it take calls. If that fails it keeps trying. Resolves after the first attempt. */
  async bringUp(): Promise<void> {
    const { signal } = this.running;
    const fault = await this.open();
    if (signal.aborted) return;
    if (fault)
      return this.fail(
        { why: fault, passing: false },
        "\nThe node goes on without its handler, and keeps trying to open it.",
      );
    const openedAt = performance.now();
    this.setOutage(undefined);
    if (!this.hooks.health) return clearFault(this.settings.name, `${this.settings.name} is running again`);
    this.watch = new HealthWatch(() => this.health(), {
      changed: (cause) => this.setSickness(cause),
      gaveUp: (cause) => void this.recycle(cause, performance.now() - openedAt),
    });
  }

  async reopen(): Promise<boolean> {
    await this.bringUp();
    return !this.outage;
  }

  /** It finishes its calls and closes, while new ones wait. */
  async takeDown(): Promise<void> {
    this.running.abort();
    this.running = new AbortController();
    this.watch?.stop();
    this.isFinishing = this.isOpen;
    this.setOutage(SWAPPING);
    await this.inTurn(async () => {
      await this.calls.over(performance.now() + this.settings.drain * 1000, this.hooks.open ? STREAMS_MS : undefined);
      this.isFinishing = false;
      if (this.isOpen) await this.code.close();
      this.isOpen = false;
    });
  }

  async close(): Promise<void> {
    const wasInForce = this.outage !== OPENING;
    this.replaced = true;
    const closed = this.takeDown();
    this.setOutage({ why: "It has been replaced, or the node is stopping.", passing: false });
    if (wasInForce) clearFault(this.settings.name);
    await closed;
  }

  facts(): Promise<Facts> {
    return this.code.facts();
  }

  connected(routes: PeerRoutes): void {
    this.code.connected(routes);
  }

  disconnected(routes: PeerRoutes): void {
    this.code.disconnected(routes);
  }

  announce(name: StateEvent, args: readonly unknown[]): void {
    this.code.announce(name, args);
  }

  private inTurn<Result>(work: () => Promise<Result>): Promise<Result> {
    const done = this.turn.then(work);
    this.turn = done;
    return done;
  }

  private setOutage(outage: Outage | undefined): void {
    this.outage = outage;
    this.waiting.wake();
  }

  private setSickness(cause: string | undefined): void {
    const { name } = this.settings;
    this.sickness = cause;
    if (cause) setFault(name, `${name} is not working: ${cause}`, "error");
    else clearFault(name, `${name} is working again`);
  }

  private async recycle(why: string, lastedMs: number): Promise<void> {
    if (lastedMs > PAUSE_MS.steady) this.failures = 0;
    const down = this.takeDown();
    const { signal } = this.running;
    await down;
    if (!signal.aborted) this.fail({ why, passing: true }, "\nIt has been closed, and is being opened again.");
  }

  private fail(outage: Outage, outlook: string): void {
    const { signal } = this.running;
    this.setOutage(outage);
    setFault(this.settings.name, outage.why + outlook, "error");
    setTimeout(() => signal.aborted || void this.bringUp(), restartPauseMs(outage, this.failures++)).unref();
  }
}
