import { ignore, UserError } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { unlessAborted, within } from "../../base/wait.ts";
import type { Settings } from "../../config/table.ts";
import type { BufferBudget } from "../../event/buffer-budget.ts";
import type {
  Candidate,
  CodeRunner,
  CodeSlot,
  DeploymentFigures,
  SlotHooks,
  UnpackedCode,
} from "../../event/deployed-code.ts";
import { clearFault, setFault } from "../../telemetry/faults.ts";
import { PAUSE_MS } from "../app/downtime.ts";
import type { Code, MethodSpec } from "../code.ts";
import type { Handlers } from "../handlers.ts";
import type { IsolatedCode } from "./isolated-code.ts";
import { Isolation } from "./isolation.ts";
import { type ProcessSettings, settingsFor } from "./link.ts";
import { runScript } from "./script.ts";

/** A revision that is not taken has this long for its `stop_hook`. */
const STOP_HOOK_MS = 2000;

/** One deployment's processes: the one that takes its calls, one on trial, and those that are finishing. */
class DeployedHandler implements CodeSlot {
  readonly isolation: Isolation;
  private code: Code | undefined;
  /** The revision that the host has taken. */
  private inForce: { readonly settings: ProcessSettings; readonly methods: readonly MethodSpec[] } | undefined;
  /** The code that has made that one close, and has yet to be adopted or discarded. */
  private onTrial: IsolatedCode | undefined;
  /** Whether the code that last took calls had an `open_hook`. It may be between two processes. */
  private lastHadOpenHook = false;
  /** Why its process is down, or was a moment ago. */
  private crash: string | undefined;
  private steady: Timer | undefined;

  constructor(
    readonly name: string,
    private readonly handlers: Handlers,
    private readonly settings: Settings,
    buffers: BufferBudget,
    private readonly hooks: SlotHooks,
  ) {
    this.isolation = new Isolation(settings, buffers, handlers.self.routes.front, name);
    this.isolation.healthListeners.push(hooks.changed);
    this.isolation.onFailure = (why): void => {
      // What happens to code on trial is the verdict on that, and says nothing of the revision in force.
      if (!this.onTrial) this.setTrouble(why);
    };
    this.isolation.prepare = hooks.prepare;
    void this.isolation.start(undefined, this.restarted);
    handlers.slots.add(this);
  }

  get trouble(): string | undefined {
    return (this.onTrial ? undefined : this.isolation.sickness) ?? this.crash;
  }

  get figures(): DeploymentFigures {
    return this.isolation.figures;
  }

  get takesCalls(): boolean {
    return !this.isolation.down;
  }

  resume(code: UnpackedCode, methods: readonly object[]): void {
    const settings = settingsFor(this.settings, this.name, code);
    if (!this.onTrial) this.placeStandIn(methods as MethodSpec[]);
    this.inForce = { settings, methods: methods as MethodSpec[] };
    if (!this.onTrial) void this.isolation.start(settings, this.restarted);
  }

  async audition(unpacked: UnpackedCode, signal: AbortSignal): Promise<Candidate> {
    const { name } = this;
    const late = AbortSignal.timeout(LIMITS.loadSeconds * 1000);
    const code = await this.isolation
      .load(settingsFor(this.settings, name, unpacked), AbortSignal.any([signal, late]))
      .catch((error) => {
        throw late.aborted
          ? new UserError(
              `It had not finished loading after ${LIMITS.loadSeconds} s. Does its top level wait for something?`,
            )
          : error;
      });
    try {
      await unlessAborted(this.check(code), signal);
    } catch (error) {
      code.process.kill("it did not pass");
      await code.process.ended;
      throw error;
    }
    return code.hooks.open || this.hasOpenApp ? this.exclusiveCandidate(code, signal) : this.overlappingCandidate(code);
  }

  /** It settles beside the present code, and takes no call until it is adopted. */
  private overlappingCandidate(code: IsolatedCode): Candidate {
    this.handlers.attach(code);
    return {
      methods: code.methods,
      settle: (seconds) => code.settle(seconds),
      adopt: (commit): void => {
        this.handlers.withDeployed(this.name, code);
        commit();
        void this.swapTo(code);
        this.adopted(code);
      },
      discard: async (): Promise<void> => {
        const patienceMs = STOP_HOOK_MS + (code.hooks.close ? this.settings.drain * 1000 : 0);
        await within(patienceMs, this.release(code), "").catch(() => code.process.kill("it was not taken"));
      },
    };
  }

  /** The present code closes first. So this one takes the calls while it settles, and if it fails the other opens again. */
  private exclusiveCandidate(code: IsolatedCode, signal: AbortSignal): Candidate {
    const { isolation } = this;
    return {
      methods: code.methods,
      settle: async (seconds): Promise<string | undefined> => {
        this.onTrial = code;
        await isolation.takeDown();
        const fault = (await isolation.open(code, signal)) ?? (await code.health());
        if (fault || signal.aborted || this.onTrial !== code) return fault ?? "The deployment has been stopped.";
        void this.swapTo(code);
        for (const listener of this.handlers.restartListeners) listener();
        return code.settle(seconds);
      },
      adopt: (commit): void => {
        if (this.onTrial !== code || !code.process.takesCalls)
          throw new UserError("Its process ended just as it had settled.");
        commit();
        this.onTrial = undefined;
        this.adopted(code);
      },
      discard: async (): Promise<void> => {
        const hasDisplaced = this.onTrial === code;
        if (hasDisplaced) await isolation.takeDown();
        await isolation.discard(code);
        if (hasDisplaced) await this.reopen();
      },
    };
  }

  private adopted({ settings, methods }: IsolatedCode): void {
    this.inForce = { settings, methods };
    this.setTrouble(undefined);
  }

  /** After a trial that has failed, the revision in force runs again, if there is one. */
  private async reopen(): Promise<void> {
    const { inForce } = this;
    this.onTrial = undefined;
    if (!inForce) return this.swapTo(undefined);
    const old = this.code;
    try {
      this.placeStandIn(inForce.methods);
    } catch {
      // Other code has taken one of its nouns meanwhile. Its start then fails with that cause.
    }
    if (old && old !== this.code) void this.release(old);
    await this.isolation.bringUp(inForce.settings);
  }

  /** Calls for these methods wait for a process. Throws `UserError` if a noun is taken. */
  private placeStandIn(methods: readonly MethodSpec[]): void {
    const standIn = { ...this.isolation.unloaded, methods };
    this.handlers.place(this.name, standIn);
    this.handlers.attach(standIn);
    this.code = standIn;
  }

  private get hasOpenApp(): boolean {
    return this.isolation.alive.values().some(({ hasRun, hooks }) => hasRun && hooks.open) || this.lastHadOpenHook;
  }

  revisions(): string[] {
    return [...this.isolation.alive].flatMap(({ settings }) => settings.deployed?.revision ?? []);
  }

  vacate(): Promise<void> {
    this.inForce = undefined;
    this.onTrial = undefined;
    const finished = this.swapTo(undefined);
    this.setTrouble(undefined);
    return finished;
  }

  private async check(code: IsolatedCode): Promise<void> {
    this.handlers.withDeployed(this.name, code);
    const routes = [...this.handlers.connections].at(-1);
    const fault = routes ? await code.check(routes) : "There is no pipe to the server.";
    if (fault) throw new UserError(fault);
  }

  private readonly restarted = (code: Code): void => {
    try {
      void this.swapTo(code);
    } catch (error) {
      void code.close();
      throw error;
    }
    for (const listener of this.handlers.restartListeners) listener();
    this.hooks.changed();
    if (!this.crash) return;
    setFault(
      this.faultName,
      `In the deployment ${this.name}: ${this.crash}\nIt has been restarted, and counts as failed until it has stayed up for ${PAUSE_MS.steady / 1000} s.`,
    );
    this.steady = setTimeout(() => this.setTrouble(undefined), PAUSE_MS.steady).unref();
  };

  /** Resolves when the code before it has ended. Throws `UserError` at once if a noun is taken. */
  private swapTo(code: Code | undefined): Promise<void> {
    const old = this.code;
    this.handlers.place(this.name, code);
    this.code = code;
    this.lastHadOpenHook = !!code?.hooks.open;
    const released = old ? this.release(old) : Promise.resolve();
    this.isolation.swapTo(code);
    if (code) this.handlers.attach(code);
    return released;
  }

  private release(code: Code): Promise<void> {
    const ended = this.handlers.detach(code);
    // The processes of one deployment share a table of connections, which that one has just emptied.
    if (this.code) for (const routes of this.handlers.connections) this.isolation.unloaded.connected(routes);
    return ended.then(this.hooks.changed, ignore);
  }

  private get faultName(): string {
    return `the last crash of ${this.name}`;
  }

  private setTrouble(why: string | undefined): void {
    clearTimeout(this.steady);
    clearFault(this.faultName);
    this.crash = why;
    this.hooks.changed();
  }
}

/** Runs a client's deployments and scripts, each in a process of its own. */
export function codeRunner(handlers: Handlers, settings: Settings, buffers: BufferBudget): CodeRunner {
  return {
    slot: (name, hooks) => new DeployedHandler(name, handlers, settings, buffers, hooks),
    script(code, args, event, distrust) {
      const routes = [...handlers.connections].at(-1);
      return runScript(settingsFor(settings, undefined, code), buffers, { args, event, routes, distrust });
    },
  };
}
