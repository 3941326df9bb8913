import { causeOf, ignore, messageOf, UserError } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { unlessAborted, within } from "../../base/wait.ts";
import type { BufferBudget } from "../../event/buffer-budget.ts";
import { RESTPIPE } from "../../event/callers.ts";
import { createEvent } from "../../event/create.ts";
import type { DeploymentFigures, HandlerHealth } from "../../event/deployed-code.ts";
import { Refused } from "../../event/failure.ts";
import { Lifetime } from "../../event/lifetime.ts";
import type { PipeEvent, Reply, Route } from "../../event/types.ts";
import { isolatedModules } from "../../runtime/module-cache.ts";
import { clearFault, setFault } from "../../telemetry/faults.ts";
import { log } from "../../telemetry/log.ts";
import type { Readings } from "../../telemetry/metrics.ts";
import { FROM_OWN_CODE } from "../app/calls-in-flight.ts";
import { OPENING, type Outage, PAUSE_MS, restartPauseMs, START_MS, SWAPPING, WaitingCalls } from "../app/downtime.ts";
import { HealthWatch } from "../app/health-watch.ts";
import { type Code, NO_APP_HOOKS, type Replaceable } from "../code.ts";
import { ConnectionTable } from "./connections.ts";
import { countCall, IsolatedCode, type Restarter } from "./isolated-code.ts";
import type { ProcessSettings } from "./link.ts";
import { StateEventRelay } from "./state-events.ts";

interface ProcessFailure {
  readonly why: string;
  readonly at: number;
  /** It is the failure with this number since the node started. */
  readonly count: number;
}

/** `--isolate`: keeps a process running the handler, and holds calls back while there is none. */
export class Isolation implements Restarter, Replaceable {
  /** The user's modules that any of the processes has imported. */
  readonly files = new Set<string>();
  /** Stands in until the first process has loaded. */
  readonly unloaded: Code;
  /** Called with the cause when the process has ended or did not load. */
  onFailure: (why: string) => void = ignore;
  /** Awaited before each start of the process, which does not happen on `false`. */
  prepare: (() => Promise<boolean>) | undefined;
  /** All of its processes that have not ended. */
  readonly alive = new Set<IsolatedCode>();
  /** Why the `health_hook` of its code says that the app is not working. */
  sickness: string | undefined;
  /** They hear when that changes. */
  readonly healthListeners: (() => void)[] = [];
  readonly figures: DeploymentFigures = { calls: 0, errors: 0, restarts: 0 };
  private current: IsolatedCode | undefined;
  /** The code that was last taken down to make way for another. */
  private leaving: IsolatedCode | undefined;
  private watch: HealthWatch | undefined;
  /** Replaced, and still finishing calls. Oldest first. */
  private readonly old = new Set<IsolatedCode>();
  private readonly connections: ConnectionTable;
  private readonly waiting = new WaitingCalls({
    outage: () => this.down,
    patienceMs: ({ lifetime }) => this.buffers.patienceFor(lifetime),
    refusalFor: ({ caller }) => {
      // The cause has the paths and lines of a traceback.
      const mayKnow = this.settings.traceback && !this.current && caller.permit === "all";
      return `${this.fault} is not running.${mayKnow ? ` ${this.outage.why}` : ""}`;
    },
  });
  private readonly stateEvents = new StateEventRelay();
  private readonly fault: string;
  private outage: Outage = { why: "The handler is loading.", passing: true };
  private restarting = new AbortController();
  private use: (code: Code) => void = ignore;
  private failures = 0;
  private lastFailure: ProcessFailure | undefined;

  constructor(
    private settings: ProcessSettings,
    private readonly buffers: BufferBudget,
    front?: Route,
    private readonly deployment?: string,
  ) {
    const connections = new ConnectionTable(settings.role, front);
    this.connections = connections;
    this.fault = `The ${deployment ? `deployment ${deployment}` : `${settings.role}'s handler`}`;
    this.unloaded = {
      methods: [],
      hooks: NO_APP_HOOKS,
      resolver: this,
      run: this.run,
      whenReady: this.whenReady,
      announce: this.announce,
      connected: (routes) => connections.add(routes),
      disconnected: (routes) => connections.delete(routes),
      facts: () => Promise.reject(new Refused("Unavailable", "It has not loaded.")),
      close: async () => {},
    };
  }

  /** `use` puts code that has loaded to work, and may throw `UserError`. With no `settings`, there is nothing to load yet. */
  async start(settings: ProcessSettings | undefined, use: (code: Code) => void): Promise<void> {
    this.use = use;
    if (!settings) return;
    const { signal } = this.restarting;
    this.settings = settings;
    this.outage = { why: "The handler is loading.", passing: true };
    await within(START_MS, this.attempt(signal), "").catch(() => {
      if (!signal.aborted) this.report("The handler is still loading. Does its top level wait for something?", "warn");
    });
  }

  /** Starts a process, and resolves when its code has loaded. Throws `UserError`, or the signal's reason. */
  async load(settings: ProcessSettings, signal: AbortSignal): Promise<IsolatedCode> {
    const spawn = async (): Promise<IsolatedCode> => {
      const values = settings.deployed?.values && (await settings.deployed.values());
      return new IsolatedCode({ ...settings, values }, this.buffers, this.connections, this);
    };
    const code = await spawn().catch((error) => {
      throw new UserError(`Cannot start the handler's process: ${causeOf(error)}.`);
    });
    this.alive.add(code);
    void code.process.ended.then(() => this.alive.delete(code));
    try {
      const { files, error, kind } = await unlessAborted(code.load(), signal);
      for (const file of files) for (const known of [this.files, isolatedModules]) known.add(file);
      if (error !== undefined) throw new UserError(error, kind);
      return code;
    } catch (error) {
      code.process.kill("it did not load");
      // What it printed may be the explanation.
      if (settings.deployed) await code.process.ended;
      throw error;
    }
  }

  /**
   * Runs the code's `open_hook`, once no process that it could clash with is left. Take the present code down first if
   * either has that hook. Resolves with why it failed, or with nothing.
   */
  async open(code: IsolatedCode, signal?: AbortSignal): Promise<string | undefined> {
    const clashes = (other: IsolatedCode): boolean =>
      other !== code && other.hasRun && (code.hooks.open || other.hooks.open);
    // Once this code is not wanted, whatever runs is no rival any more, and may be the old code that is opening again.
    const nextRival = (): IsolatedCode | undefined => (signal?.aborted ? undefined : this.alive.values().find(clashes));
    for (let rival = nextRival(); rival; rival = nextRival()) await rival.close(true);
    if (signal?.aborted) return "It is not wanted any more.";
    return signal ? unlessAborted(code.open(), signal).catch(() => "It is not wanted any more.") : code.open();
  }

  /** Ends code that has loaded and will take no calls. If it has opened, it gets to close. */
  async discard(code: IsolatedCode): Promise<void> {
    if (code.isOpen) return code.close();
    code.process.kill("it was not put to work");
    await code.process.ended;
  }

  /** With `keep`, the process stays if it can. The node's own handler file may have changed, so no other has that code. */
  async takeDown(keep = false): Promise<void> {
    this.endEfforts();
    const { current } = this;
    this.current = undefined;
    this.leaving = current ?? this.leaving;
    this.outage = SWAPPING;
    this.waiting.wake();
    await (keep ? current?.shut() : current?.close(true));
  }

  /** Opens the code that was taken down, if its process was kept. Resolves with whether that takes calls again. */
  async reopen(): Promise<boolean> {
    const { leaving } = this;
    const { signal } = this.restarting;
    const isKept = leaving && !leaving.hasRun && leaving.process.takesCalls;
    if (isKept && !(await this.open(leaving, signal)) && !signal.aborted) {
      this.swapTo(leaving);
      return true;
    }
    if (isKept) await this.discard(leaving);
    if (!signal.aborted) await this.attempt(signal);
    return false;
  }

  /** Starts a process with the code of these settings. */
  async bringUp(settings: ProcessSettings): Promise<void> {
    this.settings = settings;
    await this.attempt(this.restarting.signal);
  }

  /** This code takes the calls from now on. With any but an isolated one, nothing is restarted any more. */
  swapTo(code: Code | undefined): void {
    this.endEfforts();
    this.sickness = undefined;
    if (this.current?.process.takesCalls) this.old.add(this.current);
    const [oldest] = this.old;
    if (this.old.size > LIMITS.oldHandlerProcesses && oldest && this.old.delete(oldest))
      oldest.process.kill(`it was still running after ${LIMITS.oldHandlerProcesses} more reloads`);
    this.current = code instanceof IsolatedCode ? code : undefined;
    this.failures = 0;
    this.outage = { why: "The handler has been replaced, or the node is stopping.", passing: false };
    clearFault(this.fault, code && `${this.deployment ? this.fault : "The handler"} is running again`, this.deployment);
    this.waiting.wake();
    const { current } = this;
    if (!current) return;
    current.hasRun = true;
    if (current.hooks.health)
      this.watch = new HealthWatch(() => current.health(), {
        changed: (cause) => this.setSickness(cause),
        gaveUp: (cause) => void this.recycle(current, cause),
      });
    this.settings = current.settings;
    void current.process.ended.then((cause) => this.ended(current, cause));
    // This comes after the start hooks.
    queueMicrotask(() => this.stateEvents.catchUp(current));
  }

  readonly whenReady = (event: PipeEvent): Promise<Reply | undefined> | undefined =>
    this.takerOf(event)
      ? undefined
      : this.waiting.wait(event).then((refused) => refused && countCall(this.figures, refused));

  readonly run: Code["run"] = (name, args, event, routes) =>
    this.whenReady(event)?.then((refused) => refused ?? this.run(name, args, event, routes)) ??
    (this.takerOf(event) as IsolatedCode).call(name, args, event, routes);

  readonly announce: Code["announce"] = (name, args) => this.stateEvents.announce(name, args, this.current);

  /** Rejects while there is no process. DNS must not answer in place of the handler's resolver. */
  async lookup(hostname: string): Promise<unknown> {
    const lifetime = new Lifetime(START_MS);
    const refused = await this.whenReady(createEvent({ verb: "get", path: "", caller: RESTPIPE, lifetime }));
    lifetime.end("done");
    const { current } = this;
    const down = new Refused("Unavailable", `Cannot look up ${hostname}, because the server's handler is not running.`);
    if (refused || !current) throw down;
    return current.lookup(hostname).catch((error) => {
      throw current.process.takesCalls ? new Error(messageOf(error)) : down;
    });
  }

  /** Why no process takes calls, if none does. */
  get down(): Outage | undefined {
    if (this.current)
      return this.current.process.takesCalls ? undefined : { why: "Its process has ended.", passing: true };
    return this.outage;
  }

  get health(): HandlerHealth {
    const { why = "", at = Number.NEGATIVE_INFINITY, count = 0 } = this.lastFailure ?? {};
    const { down } = this;
    return { up: !down, failures: count, quietMs: performance.now() - at, why: why || (down?.why ?? "") };
  }

  readings(): Readings {
    const running = [this.current ?? [], ...this.old].flat().filter(({ process }) => process.takesCalls);
    return {
      handler_up: {
        help: "1 while the handler's process takes calls.",
        value: Number(!!this.current?.process.takesCalls),
      },
      handler_restarts_total: {
        help: "Times that the handler's process was started again after a failure.",
        value: this.figures.restarts,
      },
      handler_memory_bytes: {
        help: "Memory that is the handler's processes' own.",
        value: running.reduce((sum, { process }) => sum + process.memoryBytes, 0),
      },
    };
  }

  /** The code that would take this call now. */
  private takerOf(event: PipeEvent): IsolatedCode | undefined {
    if (this.current?.process.takesCalls) return this.current;
    return event.plan === FROM_OWN_CODE && this.leaving?.isFinishing ? this.leaving : undefined;
  }

  /** Nothing that was under way for the code so far goes on. */
  private endEfforts(): void {
    this.restarting.abort();
    this.restarting = new AbortController();
    this.watch?.stop();
  }

  private setSickness(cause: string | undefined): void {
    if (cause === this.sickness) return;
    this.sickness = cause;
    if (cause) this.report(`The app is not working: ${cause}`, "error");
    else clearFault(this.fault, `${this.fault} is working again`);
    for (const listener of this.healthListeners) listener();
  }

  private async recycle(code: IsolatedCode, cause: string): Promise<void> {
    if (performance.now() - code.process.startedAt > PAUSE_MS.steady) this.failures = 0;
    const down = this.takeDown();
    const { signal } = this.restarting;
    await down;
    if (!signal.aborted) this.fail(`The app was not working: ${cause}`, true);
  }

  private ended(code: IsolatedCode, cause: string): void {
    const message = `The handler's process ended${code.process.suspects || code.running()}: ${cause}.`;
    if (code === this.current) {
      this.current = undefined;
      this.watch?.stop();
      if (performance.now() - code.process.startedAt > PAUSE_MS.steady) this.failures = 0;
      this.fail(message, true);
    } else if (code.process.suspects || code.running()) log.warn(message);
    this.old.delete(code);
  }

  private fail(why: string, passing: boolean): void {
    const { signal } = this.restarting;
    this.outage = { why, passing };
    const pauseMs = restartPauseMs(this.outage, this.failures++);
    this.lastFailure = { why, at: performance.now(), count: (this.lastFailure?.count ?? 0) + 1 };
    this.onFailure(why);
    this.report(
      `${why}${passing ? " It is being restarted." : "\nThe node goes on without its handler, and keeps trying to load it."}`,
      "error",
    );
    this.waiting.wake();
    setTimeout(() => {
      if (signal.aborted) return;
      this.figures.restarts++;
      void this.attempt(signal);
    }, pauseMs).unref();
  }

  private report(message: string, level: "warn" | "error"): void {
    setFault(
      this.fault,
      this.deployment ? `In the deployment ${this.deployment}: ${message}` : message,
      level,
      this.deployment,
    );
  }

  private async attempt(cancelled: AbortSignal): Promise<void> {
    if (this.prepare && (!(await this.prepare()) || cancelled.aborted)) return;
    const late = AbortSignal.timeout(LIMITS.loadSeconds * 1000);
    try {
      const code = await this.load(this.settings, AbortSignal.any([cancelled, late]));
      // Only crashes in a row count against a process that has loaded.
      const crashes = this.outage.passing ? this.failures : 0;
      if (code.hooks.open && this.outage.passing && !cancelled.aborted) this.outage = OPENING;
      const fault = await this.open(code, cancelled);
      if (fault || cancelled.aborted) await this.discard(code);
      if (cancelled.aborted) return;
      if (fault) return this.fail(fault, false);
      this.use(code);
      this.failures = crashes;
    } catch (error) {
      const slow = `The handler had not finished loading after ${LIMITS.loadSeconds} s. Does its top level wait for something?`;
      if (!cancelled.aborted) this.fail(late.aborted ? slow : messageOf(error), false);
    }
  }
}
