import { closeSync } from "node:fs";
import { dirname } from "node:path";
import { ignore } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { maskerOf } from "../../base/secrets.ts";
import { within } from "../../base/wait.ts";
import type { BufferBudget } from "../../event/buffer-budget.ts";
import { askControl } from "../../event/create.ts";
import type { Route } from "../../event/types.ts";
import type { PipeOwner } from "../../pipe/pipe.ts";
import type { Protocol2Pipe } from "../../pipe/protocol2/pipe.ts";
import { endSettingsSearchAt } from "../../runtime/module-rules.ts";
import { ownMemoryOf, runningProgram, usableMemory } from "../../runtime/own-process.ts";
import { clearFault, setFault } from "../../telemetry/faults.ts";
import type { ProcessSettings } from "./link.ts";
import { beatSecondsFor, CHILD_COMMAND, childSettingsOf, LIFELINE_FD, openLink, PIPE_FD } from "./link.ts";
import { OutputRelay } from "./output.ts";

const LOOK_MS = 200;
/** The node waits this long for the last output of a process, and for one whose pipe has closed to end by itself. */
const LAST_OUTPUT_MS = 500;
/** A thread that has been held for this long is reported. */
const HELD_SECONDS = 5;

export interface ProcessHooks {
  /** It carries the process's `ctx.call`. */
  readonly route: Route;
  /** The methods that are running, in words. */
  running(): string;
}

/** One process that runs a handler, as its node sees it: the pipe to it, its limits, and why it ended. */
export class HandlerProcess {
  readonly pipe: Protocol2Pipe;
  /** Resolves when it has said hello. */
  readonly opened: Promise<void>;
  /** Resolves with the cause, in words, once it and its subprocesses are gone. */
  readonly ended: Promise<string>;
  readonly startedAt = performance.now();
  memoryBytes = 0;
  /** While it is, its thread may be held for as long as loading may take. */
  loading = true;
  /** The method or the place that called `process.exit`. */
  exitedIn: string | undefined;
  /** If it was killed: the methods that were running when the trouble began, in words. */
  suspects = "";
  private readonly child: Bun.Subprocess<"ignore", "pipe", "pipe">;
  private readonly halfOfMemory = Math.floor(usableMemory() / 2);
  private cause: string | undefined;
  private gone = false;
  private holders = "";
  private heard = { bytes: 0, looksAgo: 0 };

  /** Throws if the system cannot start a process. */
  constructor(
    private readonly settings: ProcessSettings,
    buffers: BufferBudget,
    private readonly hooks: ProcessHooks,
  ) {
    const { dataDir, revision } = settings.deployed ?? {};
    if (dataDir) endSettingsSearchAt(dirname(dataDir));
    // The node has hidden its secrets from copies of the environment. A session of its own makes the process the
    // leader of a group, which its subprocesses join, and keeps a terminal's Ctrl-C from it.
    this.child = Bun.spawn([...runningProgram(), CHILD_COMMAND, childSettingsOf(settings)], {
      argv0: "restpipe",
      detached: true,
      cwd: dataDir,
      env: {
        ...process.env,
        ...settings.values?.plain,
        ...(dataDir && { PWD: dataDir, RESTPIPE_DATA_DIR: dataDir, RESTPIPE_REVISION: revision }),
      },
      stdio: ["ignore", "pipe", "pipe", "socket-fd", "socket-fd"],
    });
    const opened = Promise.withResolvers<void>();
    const closed = Promise.withResolvers<void>();
    const owner: PipeOwner = {
      opened: () => {
        opened.resolve();
        return hooks.route;
      },
      draining: ignore,
      closed: (_, { reason }) => {
        closed.resolve();
        setTimeout(() => this.kill(`its pipe failed (${reason})`), LAST_OUTPUT_MS).unref();
      },
    };
    this.pipe = openLink(this.child.stdio[PIPE_FD] as number, owner, buffers);
    this.opened = opened.promise;
    this.ended = this.follow(closed.promise);
  }

  get takesCalls(): boolean {
    return this.pipe.state === "open" && !this.cause && !this.gone;
  }

  /** A question in JSON. Throws if the process has ended. */
  ask<Answer>(path: string, argument: unknown, ms = LIMITS.timeoutSeconds * 1000): Promise<Answer> {
    return askControl<Answer>((event) => this.pipe.call(event), path, argument, ms);
  }

  kill(cause: string, suspects = this.hooks.running()): void {
    if (this.gone) return;
    if (!this.cause) this.suspects = suspects;
    this.cause ??= cause;
    this.killGroup();
  }

  /** A process has none while it runs, or if it was killed. */
  get exitCode(): number | undefined {
    return this.cause ? undefined : (this.child.exitCode ?? undefined);
  }

  private killGroup(): void {
    try {
      process.kill(-this.child.pid, "SIGKILL");
    } catch {
      // Nothing of it is left.
    }
  }

  private async follow(closed: Promise<void>): Promise<string> {
    const { child } = this;
    const { deployed, capture, values } = this.settings;
    const output = new OutputRelay(deployed?.name, capture, maskerOf(Object.values(values?.secret ?? {})));
    const read = Promise.allSettled([output.follow(child.stdout, "info"), output.follow(child.stderr, "warn"), closed]);
    const timer = setInterval(() => this.look(), LOOK_MS).unref();
    await child.exited;
    this.gone = true;
    this.killGroup();
    clearInterval(timer);
    clearFault(this.faultName);
    await within(LAST_OUTPUT_MS, read, "").catch(ignore);
    this.pipe.close({ code: "lost", reason: "the process has ended" });
    closeSync(child.stdio[LIFELINE_FD] as number);
    const how = child.signalCode ? `it was ended by ${child.signalCode}` : `it exited with code ${child.exitCode}`;
    this.exitedIn = this.cause || child.signalCode ? undefined : output.exitedIn;
    if (output.stray) this.exitedIn = undefined;
    return (
      this.cause ?? output.stray ?? (this.exitedIn ? `${this.exitedIn} called process.exit(${child.exitCode})` : how)
    );
  }

  private get faultName(): string {
    return `handler process ${this.child.pid}`;
  }

  /** Counts looks and not time, so that a stall of the node itself is not blamed on the process. */
  private look(): void {
    const { handlerMemory = this.halfOfMemory, handlerStall } = this.settings;
    const own = ownMemoryOf(this.child.pid);
    if (own !== undefined) this.memoryBytes = own;
    else if (this.takesCalls && !this.heard.looksAgo)
      this.ask<number>("memory", null).then((memoryBytes) => Object.assign(this, { memoryBytes }), ignore);
    if (this.memoryBytes > handlerMemory)
      this.kill(
        `it used ${Math.round(this.memoryBytes / 2 ** 20)} MiB, which is over --handler-memory (${Math.round(handlerMemory / 2 ** 20)} MiB)`,
      );

    const { bytesIn: bytes } = this.pipe.traffic;
    this.heard = { bytes, looksAgo: bytes === this.heard.bytes && !this.loading ? this.heard.looksAgo + 1 : 0 };
    const held = (this.heard.looksAgo * LOOK_MS) / 1000 - beatSecondsFor(this.settings);
    // Calls that come once a heartbeat is overdue have not started.
    if (held < LOOK_MS / 1000) this.holders = this.heard.looksAgo ? this.hooks.running() : "";
    if (held >= handlerStall)
      this.kill(`its thread was held for over --handler-stall (${handlerStall} s)`, this.holders);
    else if (held < HELD_SECONDS) clearFault(this.faultName);
    else if (held < HELD_SECONDS + LOOK_MS / 1000)
      setFault(
        this.faultName,
        `The handler's thread has been held for over ${HELD_SECONDS} s${this.holders}. Its process is restarted after ${handlerStall} s.`,
      );
  }
}
