import { type FailureKind, ignore, messageOf } from "../../base/errors.ts";
import type { Facts } from "../../base/facts.ts";
import { LIMITS } from "../../base/limits.ts";
import { timerMsFor } from "../../base/wait.ts";
import { isBytes } from "../../event/body.ts";
import type { BufferBudget } from "../../event/buffer-budget.ts";
import { DIRECT, FRONT, RESTPIPE } from "../../event/callers.ts";
import { createEvent } from "../../event/create.ts";
import type { DeploymentFigures } from "../../event/deployed-code.ts";
import { CODE, refusal } from "../../event/failure.ts";
import { Lifetime } from "../../event/lifetime.ts";
import type { PipeEvent, Reply } from "../../event/types.ts";
import type { AuditEntry } from "../../telemetry/audit-entry.ts";
import { log } from "../../telemetry/log.ts";
import { CallsInFlight, STREAMS_MS } from "../app/calls-in-flight.ts";
import { HEALTH_MS } from "../app/health-watch.ts";
import { type AppHook, overdueCause } from "../app/hooks.ts";
import { type Code, type MethodArguments, type MethodSpec, NO_APP_HOOKS, type Openable } from "../code.ts";
import type { PeerRoutes } from "../context.ts";
import { closingSecondsOf, STOP_HOOKS_MS } from "../local-code.ts";
import type { ConnectionTable } from "./connections.ts";
import type { Manifest, ProcessSettings } from "./link.ts";
import { HandlerProcess } from "./process.ts";

/** What fits in one frame, with names of the longest kind. */
const NOTICES_AT_ONCE = 40;
const MOST_NOTICES = 200_000;
const RETRY_MS = 100;
const LOOKUP_MS = 5000;

/** What isolated code needs of whoever restarts it. */
export interface Restarter extends Pick<Required<Code>, "run" | "whenReady" | "announce"> {
  readonly figures: DeploymentFigures;
  lookup(hostname: string): Promise<unknown>;
}

export function countCall(figures: DeploymentFigures, reply: Reply): Reply {
  figures.calls++;
  if (reply.status >= 500) figures.errors++;
  return reply;
}

/** The user's code in one process. Calls go by way of the restarter, so that those in a queue reach its successor. */
export class IsolatedCode implements Code, Openable {
  methods: readonly MethodSpec[] = [];
  builtIn = false;
  hooks = NO_APP_HOOKS;
  /** It has been let near what the app holds, and so must end before code with an `open_hook` opens. */
  hasRun = false;
  /** Its `open_hook` has succeeded. */
  isOpen = false;
  /** It takes no new calls, and some of its own have yet to finish. */
  isFinishing = false;
  resolver: Code["resolver"];
  readonly process: HandlerProcess;
  readonly run: Code["run"];
  readonly whenReady: Restarter["whenReady"];
  readonly announce: Code["announce"];
  private listens = false;
  private hasFacts = false;
  private readonly calls = new CallsInFlight();
  private closing: Promise<void> | undefined;
  /** Each as JSON. */
  private readonly notices: string[] = [];
  private runs = 0;

  /** Throws if the system cannot start a process. */
  constructor(
    readonly settings: ProcessSettings,
    buffers: BufferBudget,
    private readonly connections: ConnectionTable,
    private readonly restarter: Restarter,
  ) {
    this.process = new HandlerProcess(settings, buffers, { route: connections.route, running: () => this.running() });
    this.run = restarter.run;
    this.whenReady = restarter.whenReady;
    this.announce = restarter.announce;
  }

  /** Resolves with the user's modules, and with why they did not load, if they did not. */
  async load(): Promise<{ files: string[]; error?: string | undefined; kind?: FailureKind }> {
    const { process } = this;
    const died = process.ended.then((cause) => ({
      files: [],
      error: `The handler's process ended as it loaded: ${cause}.`,
    }));
    const manifest: Manifest = await Promise.race([
      process.opened.then(() => process.ask<Manifest>("load", this.settings.values?.secret ?? {})).catch(() => died),
      died,
    ]);
    if (manifest.error !== undefined) return manifest;
    process.loading = false;
    this.methods = manifest.methods;
    this.builtIn = manifest.builtIn;
    this.hooks = manifest.hooks;
    this.listens = manifest.listens;
    this.hasFacts = manifest.hasFacts;
    this.resolver = manifest.resolves ? this.restarter : undefined;
    return manifest;
  }

  /** Resolves with why its `check_hook` did not pass, or with nothing. */
  async check(routes: PeerRoutes): Promise<string | undefined> {
    const { process } = this;
    this.connections.add(routes);
    const facts = JSON.parse(this.connections.textOf(routes));
    try {
      return (await process.ask<string | null>("check", facts, LIMITS.loadSeconds * 1000)) ?? undefined;
    } catch {
      return process.takesCalls
        ? `check_hook had not finished after ${LIMITS.loadSeconds} s.`
        : `Its process ended during check_hook: ${await process.ended}.`;
    }
  }

  async open(): Promise<string | undefined> {
    this.hasRun = true;
    if (!this.hooks.open) return undefined;
    // Its thread may be held for as long as opening may take.
    this.process.loading = true;
    try {
      const fault = await this.askHook("open", "open_hook", LIMITS.openSeconds);
      this.isOpen = !fault;
      return fault;
    } finally {
      this.process.loading = false;
    }
  }

  async health(): Promise<string | undefined> {
    return this.hooks.health ? this.askHook("health", "health_hook", LIMITS.healthSeconds) : undefined;
  }

  audit(entry: AuditEntry): Promise<string | undefined> {
    return this.askHook("audit", "audit_hook", LIMITS.auditHookSeconds, entry);
  }

  /** Resolves with nothing after this long, or sooner with how it has ended, thrown, hung or stopped working. */
  async settle(seconds: number): Promise<string | undefined> {
    const staying = this.stayUp(seconds);
    for (let isOver = false; this.hooks.health; ) {
      const sickness = await this.health();
      if (sickness || isOver) return sickness ?? staying;
      const outcome = await Promise.race([staying.then((cause) => ({ cause })), Bun.sleep(HEALTH_MS.afterFailure)]);
      if (outcome?.cause) return outcome.cause;
      isOver = !!outcome;
    }
    return staying;
  }

  /** The process keeps the time too, but cannot say so while its thread is held. */
  private async askHook(
    question: string,
    hook: AppHook,
    seconds: number,
    argument?: unknown,
  ): Promise<string | undefined> {
    const { process } = this;
    try {
      return (await process.ask<string | null>(question, argument, (seconds + 1) * 1000)) ?? undefined;
    } catch {
      return process.takesCalls
        ? overdueCause(hook, seconds)
        : `Its process ended during ${hook}: ${await process.ended}.`;
    }
  }

  private async stayUp(seconds: number): Promise<string | undefined> {
    const { process } = this;
    const patience = Math.min(this.settings.handlerStall, LIMITS.loadSeconds);
    try {
      const stray = await process.ask<string | null>("settle", seconds, (seconds + patience + 1) * 1000);
      return stray ? `It threw within ${seconds} s of its start. ${stray}` : undefined;
    } catch {
      if (process.takesCalls) process.kill(`its thread was held for ${patience} s`);
      return `It did not stay up for ${seconds} s: ${await process.ended}.`;
    }
  }

  async facts(): Promise<Facts> {
    return this.hasFacts
      ? this.process
          .ask<Facts>("facts", null)
          .catch((error) => Promise.reject(this.process.takesCalls ? new Error(messageOf(error)) : error))
      : {};
  }

  lookup(hostname: string): Promise<unknown> {
    return this.process.ask("lookup", hostname, LOOKUP_MS);
  }

  call(name: string, args: MethodArguments, event: PipeEvent, routes: PeerRoutes): Promise<Reply> {
    const { id, verb, query, contentType, headers, body, length, caller, lifetime } = event;
    const run = ++this.runs;
    const target = `${run}\n${name}\n${this.connections.textOf(routes)}\n${args.length ? JSON.stringify(args) : ""}`;
    // With no rules to bind it, a caller is the connection's peer, which the process knows from the target.
    const sent = caller.permit === "all" ? FRONT : caller;
    const { calls } = this;
    calls.began(name);
    const done = (): void => calls.ended(name);
    return this.process.pipe
      .call({
        id,
        verb,
        path: "",
        query,
        contentType,
        headers,
        body,
        length,
        caller: sent,
        target,
        plan: DIRECT,
        lifetime,
      })
      .then((reply) => {
        countCall(this.restarter.figures, reply);
        if (reply.code === CODE.refused)
          return this.afterRefusal(reply, name, run, event).finally(() => {
            calls.answered();
            done();
          });
        calls.answered();
        if (isBytes(reply.body)) done();
        else lifetime.onEnd(done);
        return reply;
      });
  }

  connected(routes: PeerRoutes): void {
    this.connections.add(routes);
    this.tell(`["connected",${this.connections.textOf(routes)}]`);
  }

  disconnected(routes: PeerRoutes): void {
    this.connections.delete(routes);
    this.tell(`["disconnected",${this.connections.textOf(routes)}]`);
  }

  /** A `Notice`, as JSON. */
  tell(notice: string): void {
    if (!this.listens || !this.process.takesCalls) return;
    if (this.notices.push(notice) === 1) this.sendNotices();
  }

  /** With `awaited`, calls wait for its end, so replies that are still streaming get only a moment. */
  close(awaited = false): Promise<void> {
    this.closing ??= this.finishAndStop(awaited);
    return this.closing;
  }

  /**
   * Finishes its calls and closes the app, but keeps the process, so that it can open again. Resolves with false if the
   * app may still hold something, and then the process has been ended.
   */
  async shut(): Promise<boolean> {
    const { process, hooks } = this;
    const { drain } = this.settings;
    if (!hooks.open || !hooks.close) return this.close(true).then(() => false);
    this.isFinishing = true;
    await this.calls.over(performance.now() + drain * 1000, STREAMS_MS);
    this.isFinishing = false;
    const patienceMs = timerMsFor(closingSecondsOf(drain) * 1000 + STOP_HOOKS_MS);
    const hasClosed = await process.ask<boolean>("shut", null, patienceMs).catch(() => false);
    this.isOpen = false;
    if (hasClosed) {
      this.hasRun = false;
      return true;
    }
    process.kill("its close_hook did not succeed");
    await this.close();
    return false;
  }

  /** Whatever the process is doing, its calls have `--drain`, and so has its `close_hook`. */
  private async finishAndStop(awaited: boolean): Promise<void> {
    const { process, hooks } = this;
    const { drain } = this.settings;
    const deadline = performance.now() + drain * 1000;
    const killAfter = (ms: number, cause: string): Timer =>
      setTimeout(() => process.kill(cause), timerMsFor(ms)).unref();
    const overdue = `it had not finished within --drain (${drain} s) of being replaced`;
    let timer = hooks.close ? undefined : killAfter(drain * 1000, overdue);
    const stop = async (): Promise<void> => {
      this.isFinishing = true;
      await this.calls.over(deadline, awaited ? STREAMS_MS : undefined);
      this.isFinishing = false;
      while (this.notices.length && performance.now() < deadline) await Bun.sleep(RETRY_MS);
      const seconds = closingSecondsOf(drain);
      if (hooks.close)
        timer = killAfter(seconds * 1000 + STOP_HOOKS_MS, `close_hook had not finished after ${seconds} s`);
      await process.ask("stop", null);
    };
    stop().catch(ignore);
    const cause = await process.ended;
    clearTimeout(timer);
    if (hooks.close && this.hasRun && (process.exitedIn === "close_hook" || process.exitCode === undefined))
      log.warn(`The handler's process did not close in good order: ${cause}.`);
  }

  /** In words that can follow a clause, or nothing. */
  running(): string {
    const names = this.calls.names;
    // A call that has been passed on may still be waiting for the thread.
    const doing = names.length > 1 ? "ran or waited" : "ran";
    return names.length ? ` while ${names.slice(0, 10).join(", ")} ${doing}` : "";
  }

  private async afterRefusal(reply: Reply, name: string, run: number, { lifetime, caller }: PipeEvent): Promise<Reply> {
    const { process } = this;
    if (reply.delivery === "not-sent") return reply;
    // The call is over, but the method keeps its place until it has really finished.
    if (lifetime.ending) await process.ask("finished", String(run)).catch(ignore);
    if (process.pipe.state !== "closed") return reply;
    const cause = await process.ended;
    // The cause may name other methods, which a caller that is bound by rules is not to learn.
    const { exitedIn = name } = process;
    const told = caller.permit === "all" || exitedIn === name ? cause : "it called process.exit";
    return refusal("HandlerDied", `The handler's process ended before ${name} had answered: ${told}.`, "unknown");
  }

  /** Each batch is written at once, ahead of any later call. Only a full pipe makes them wait. */
  private sendNotices(): void {
    const { notices, process } = this;
    while (notices.length && process.takesCalls && process.pipe.hasRoom) {
      const body = Buffer.from(`[${notices.splice(0, NOTICES_AT_ONCE)}]`);
      const lifetime = new Lifetime(LIMITS.timeoutSeconds * 1000);
      void process.pipe
        .call(createEvent({ verb: "post", path: "notices", caller: RESTPIPE, body, lifetime }))
        .then(() => lifetime.end("done"));
    }
    if (!process.takesCalls) notices.length = 0;
    if (notices.length > MOST_NOTICES) process.kill("it did not keep up with the node's connections");
    else if (notices.length) setTimeout(() => this.sendNotices(), RETRY_MS).unref();
  }
}
