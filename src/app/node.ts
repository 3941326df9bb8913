import type { Settings } from "../config/table.ts";
import { emptyReply, jsonReply } from "../event/failure.ts";
import type { Route } from "../event/types.ts";
import { VERSION } from "../event/version.ts";
import { until } from "../event/wait.ts";
import { Front } from "../front/front.ts";
import type { Line } from "../handlers/context.ts";
import { Dispatcher } from "../handlers/dispatcher.ts";
import { Hooks } from "../handlers/hooks.ts";
import { loadUserCode, type UserCode } from "../handlers/load.ts";
import type { Keeper } from "../identity/keeper.ts";
import { loadMounts } from "../mounts/mounts.ts";
import type { Post } from "../outbox/courier.ts";
import { Deferred } from "../outbox/deferred.ts";
import { Heartbeats } from "../pipe/heartbeats.ts";
import type { PipeSettings } from "../pipe/open.ts";
import type { Pipe } from "../pipe/pipe.ts";
import { Registry } from "../routing/registry.ts";
import { rowOf } from "../routing/roster.ts";
import { readOnly, routeTable } from "../routing/table.ts";
import { BUCKETS_MS, CallMeter } from "../telemetry/calls.ts";
import { log } from "../telemetry/log.ts";
import type { Readings } from "../telemetry/metrics.ts";
import { Statsd } from "../telemetry/statsd.ts";

/** What `/_/status` holds, and the page shows. */
export type Status = ReturnType<Node["status"]>;

const HOOKS_MS = 2000;

/** All that a server and a client share. They differ in how pipes come about, and in which one a call takes. */
export abstract class Node {
  readonly front: Front;
  protected readonly statsd: Statsd;
  protected readonly meter: CallMeter;
  protected readonly registry: Registry;
  protected readonly deferred: Deferred;
  protected readonly pipeSettings: PipeSettings;
  protected keeper: Keeper | undefined;
  protected code!: UserCode;
  protected hooks!: Hooks;
  protected stopping = false;
  private readonly failed = Promise.withResolvers<never>();
  private dispatcher!: Dispatcher;
  private readonly lines = new Map<Pipe, Line>();
  private opened = 0;
  /** From this node's front to wherever the path leads. */
  private readonly calls: Route;

  constructor(readonly settings: Settings) {
    this.front = new Front(settings);
    this.statsd = new Statsd(settings.statsd);
    this.meter = new CallMeter(this.statsd, settings.accessLog);
    this.registry = new Registry(settings.wait * 1000);
    this.pipeSettings = {
      heartbeats: new Heartbeats(settings),
      maxBody: settings.maxBody,
      timeoutMs: settings.timeout * 1000,
    };
    const direct = this.meter.wrap("sent", (event) => this.send(event));
    this.deferred = new Deferred(settings, () => ({ ...this.post(), route: direct }));
    this.calls = this.deferred.sending(direct);
  }

  /** Sends an event from this node's front. */
  protected abstract send(...event: Parameters<Route>): ReturnType<Route>;
  protected abstract post(): Omit<Post, "route">;
  abstract get healthy(): boolean;
  /** Starts to make or take pipes. */
  protected abstract connect(): Promise<void>;
  /** Makes or takes no more. */
  protected abstract disconnect(): void;

  async start(): Promise<void> {
    this.code = await loadUserCode(this.settings);
    this.dispatcher = new Dispatcher(this.settings, await loadMounts(this.settings), this.statsd);
    this.dispatcher.use(this.code);
    this.hooks = new Hooks(this.code);
    await this.prepare();
    // The front first, so that a port that is taken stops the node before any peer has seen it.
    await this.front.start({ calls: this.calls, own: routeTable(this.ownRoutes()) });
    await this.connect();
    await this.deferred.start();
  }

  /** Rejects if the node cannot go on, which ends the process. */
  get failure(): Promise<never> {
    return this.failed.promise;
  }

  /** A few calls that this node would answer, for a newcomer to try. */
  examplePaths(): string[] {
    const { handler, files = [], forward = [] } = this.settings;
    const gets = [...this.code.methods].flatMap(([name, { required }]) =>
      name.startsWith("get_") ? name.slice(4) + (required ? `/${"/ARG".repeat(required)}` : "") : [],
    );
    return [
      ...[...files, ...forward].map(([noun]) => `${noun}/`),
      ...(handler ? gets.slice(0, 4) : ["time", "cat//hello%20/world"]),
    ];
  }

  /** Throws `UserError`, and then keeps the old code. */
  async reloadCode(settings: Settings): Promise<void> {
    const code = await loadUserCode(settings);
    this.dispatcher.use(code);
    this.hooks.use(code);
    this.code = code;
  }

  reloadRules(_: Settings): void {}

  async reloadIdentity(): Promise<void> {
    await this.keeper?.reload();
  }

  /** Lets calls in flight finish, for up to `--drain`. */
  async stop(): Promise<void> {
    const deadline = performance.now() + this.settings.drain * 1000;
    const reason = `the ${this.settings.role} is stopping`;
    this.stopping = true;
    this.keeper?.stop();
    this.deferred.stop();
    this.disconnect();
    for (const pipe of this.registry.pipes) pipe.drain(reason);
    await until(() => this.registry.pipes.size === 0 && this.deferred.idle, deadline);
    this.front.close();
    await until(() => this.front.pending === 0, deadline);
    await this.leave(deadline);
    const cut = [...this.registry.pipes].reduce((sum, pipe) => sum + pipe.inflight, 0);
    if (cut) log.warn(`Cutting ${cut} call(s) short, because --drain (${this.settings.drain} s) is over`);
    for (const pipe of this.registry.pipes) pipe.dismiss({ code: "stopped", reason });
    // The last frames go out, the calls just cut get their 502, and the stop hooks run.
    await Bun.sleep(20);
    await until(
      () => this.hooks.running === 0,
      Math.max(Math.min(deadline, performance.now() + HOOKS_MS), performance.now() + 200),
    );
    await Promise.race([this.statsd.flush(), Bun.sleep(500)]);
    await this.close();
  }

  status() {
    const { role } = this.settings;
    const server = role === "client" ? this.registry.newest() : undefined;
    return {
      role,
      name: this.keeper?.identity.name ?? "",
      version: VERSION,
      healthy: this.healthy,
      uptimeMs: performance.now(),
      pipes: this.registry.pipes.size,
      server: server && rowOf(server),
      bucketsMs: BUCKETS_MS,
      calls: this.meter.tallies,
      failures: this.meter.failures,
      outbox: this.deferred.figures,
    };
  }

  protected fail(error: unknown): void {
    this.failed.reject(error);
  }

  /** Loads what must be sound before anything listens. */
  protected async prepare(): Promise<void> {}

  protected async leave(_deadline: number): Promise<void> {}

  protected async close(): Promise<void> {
    if (this.deferred.idle) await this.deferred.close();
  }

  protected ownRoutes(): Record<string, Route> {
    return {
      "": readOnly(async () => (await import("../front/page.ts")).page()),
      health: readOnly(async () => jsonReply({ healthy: this.healthy }, this.healthy ? 200 : 503)),
      status: readOnly(async () => jsonReply(this.status())),
      metrics: readOnly(async () => {
        const text = await (await import("../telemetry/metrics.ts")).renderMetrics(
          this.meter,
          this.settings.role,
          this.readings(),
        );
        return { ...emptyReply(200), contentType: "text/plain; version=0.0.4; charset=utf-8", body: Buffer.from(text) };
      }),
      events: this.deferred.events,
    };
  }

  protected readings(): Readings {
    const { depth, oldestSeconds } = this.deferred.figures;
    const open = [...this.registry.pipes].reduce((sum, pipe) => sum + pipe.inflight, 0);
    const expires = (this.keeper?.identity.certificate.validToDate.getTime() ?? 0) / 1000;
    return {
      healthy: { help: "1 on a listening server or a connected client.", value: Number(this.healthy) },
      pipes: { help: "Open pipes.", value: this.registry.pipes.size },
      pipes_opened_total: { help: "Pipes opened.", value: this.opened },
      pipe_calls: { help: "Calls on the pipes, either way, bodies still streaming included.", value: open },
      calls_waiting: { help: "Calls that wait for an absent pipe.", value: this.registry.waiting.size },
      outbox_events: { help: "Deferred events not yet finished.", value: depth },
      outbox_oldest_age_seconds: { help: "Age of the oldest deferred event not yet finished.", value: oldestSeconds },
      certificate_expiry_timestamp_seconds: { help: "When this node's certificate expires.", value: expires },
      resident_memory_bytes: { help: "Resident memory.", value: process.memoryUsage.rss() },
    };
  }

  /** Puts an open pipe to work, and returns the route to this node's handlers for it. */
  protected attach(pipe: Pipe): Route {
    const { peer } = pipe;
    // On a client any pipe leads to the server. On a server a namesake may be another host, so only this one will do.
    const back: Route = (event) =>
      pipe.state === "closed" && peer.role === "server" ? this.send(event) : pipe.call(event);
    const line = {
      peer,
      back: this.meter.wrap("sent", back),
      front: this.calls,
      timeoutMs: this.pipeSettings.timeoutMs,
      clientName: peer.role === "server" ? this.keeper?.identity.name : undefined,
    };
    this.opened++;
    this.lines.set(pipe, line);
    this.registry.add(pipe);
    this.hooks.start(line);
    return this.deferred.receiving(peer, this.dispatcher.routeFor(line));
  }

  /** Returns false for a pipe that never opened. */
  protected detach(pipe: Pipe): boolean {
    const line = this.lines.get(pipe);
    this.lines.delete(pipe);
    this.registry.remove(pipe);
    if (line) this.hooks.stop(line);
    return line !== undefined;
  }
}
