import { ignore, UserError } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { unlessAborted, within } from "../../base/wait.ts";
import type { Settings } from "../../config/table.ts";
import type { BufferBudget } from "../../event/buffer-budget.ts";
import type { Candidate, CodeRunner, CodeSlot, SlotHooks, UnpackedCode } from "../../event/deployed-code.ts";
import { clearFault, setFault } from "../../telemetry/faults.ts";
import type { Code, MethodSpec } from "../code.ts";
import type { Handlers } from "../handlers.ts";
import type { IsolatedCode } from "./isolated-code.ts";
import { Isolation, PAUSE_MS } from "./isolation.ts";
import { settingsFor } from "./link.ts";
import { runScript } from "./script.ts";

/** A revision that is not taken has this long for its `stop_hook`. */
const STOP_HOOK_MS = 2000;

/** One deployment's processes: the one that takes its calls, one on trial, and those that are finishing. */
class DeployedHandler implements CodeSlot {
  trouble: string | undefined;
  readonly isolation: Isolation;
  private code: Code | undefined;
  private steady: Timer | undefined;

  constructor(
    readonly name: string,
    private readonly handlers: Handlers,
    private readonly settings: Settings,
    buffers: BufferBudget,
    private readonly hooks: SlotHooks,
  ) {
    this.isolation = new Isolation(settings, buffers, name);
    this.isolation.onFailure = (why): void => this.setTrouble(why);
    this.isolation.prepare = hooks.prepare;
    void this.isolation.start(undefined, this.restarted);
    handlers.slots.add(this);
  }

  get takesCalls(): boolean {
    return !this.isolation.down;
  }

  resume(code: UnpackedCode, methods: readonly object[]): void {
    const standIn = { ...this.isolation.unloaded, methods: methods as MethodSpec[] };
    this.handlers.place(this.name, standIn);
    this.handlers.attach(standIn);
    this.code = standIn;
    void this.isolation.start(settingsFor(this.settings, this.name, code), this.restarted);
  }

  async audition(unpacked: UnpackedCode, signal: AbortSignal): Promise<Candidate> {
    const { handlers, name } = this;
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
    handlers.attach(code);
    return {
      methods: code.methods,
      settle: (seconds) => code.settle(seconds),
      adopt: (commit): void => {
        handlers.withDeployed(name, code);
        commit();
        void this.swapTo(code);
        this.setTrouble(undefined);
      },
      discard: async (): Promise<void> => {
        await within(STOP_HOOK_MS, this.release(code), "").catch(() => code.process.kill("it was not taken"));
      },
    };
  }

  revisions(): string[] {
    return [...this.isolation.alive].flatMap(({ settings }) => settings.deployed?.revision ?? []);
  }

  vacate(): Promise<void> {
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
    if (!this.trouble) return;
    setFault(
      this.faultName,
      `In the deployment ${this.name}: ${this.trouble}\nIt has been restarted, and counts as failed until it has stayed up for ${PAUSE_MS.steady / 1000} s.`,
    );
    this.steady = setTimeout(() => this.setTrouble(undefined), PAUSE_MS.steady).unref();
  };

  /** Resolves when the code before it has ended. Throws `UserError` at once if a noun is taken. */
  private swapTo(code: Code | undefined): Promise<void> {
    const old = this.code;
    this.handlers.place(this.name, code);
    this.code = code;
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
    this.trouble = why;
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
