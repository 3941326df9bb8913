import type { ProcessControl } from "../admin/local-routes.ts";
import type { Role } from "../base/names.ts";
import { entriesFor, type Settings, variableOf } from "../config/table.ts";
import { watchFiles } from "../config/watch.ts";
import { Refused } from "../event/failure.ts";
import { activity } from "../handlers/activity.ts";
import { reportStray } from "../handlers/hooks.ts";
import { hideVariables } from "../runtime/environment.ts";
import { forgetUserModules, userModules } from "../runtime/module-cache.ts";
import { log } from "../telemetry/log.ts";
import type { Node } from "./node.ts";
import { feedWatchdog, notify, WATCHDOG_MS } from "./notify.ts";
import { type Reloaded, reloadNode } from "./reload.ts";

const WATCH_MS = 100;

/** Runs a process's nodes until a signal ends them: start, reload on SIGHUP or on save, drain. */
export class Supervisor {
  /** Each with the settings that are in force. */
  private readonly nodes = new Map<Node, Settings>();
  private readonly watched = new Set<string>();
  private readonly ended = Promise.withResolvers<void>();
  /** Reloads take turns, and one that is waiting covers any more requests. */
  private reloading: Promise<Reloaded> = Promise.resolve({ refused: [], postponed: [] });
  private reloadWaiting = false;
  private ready = false;
  private stopping = false;

  /** `settingsFor` reads the settings anew. */
  constructor(private readonly settingsFor: (role: Role) => Promise<Settings>) {
    // The subprocesses of handlers get neither restpipe's secrets nor its line to systemd.
    const secrets = entriesFor("server").flatMap(([name, { secret }]) => (secret ? variableOf(name) : []));
    hideVariables(secrets, ["NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"]);
    feedWatchdog();
    process.on("unhandledRejection", (error) => reportStray("Unhandled rejection", error));
    process.on("uncaughtException", (error) => reportStray("Uncaught exception", error));
    process.on("SIGHUP", () => this.ready && void this.reload());
    for (const signal of ["SIGTERM", "SIGINT"] as const) process.on(signal, () => this.stop(signal));
  }

  /** `start` gets the way by which the commands on this host reach the process. */
  async start<Started extends Node>(start: (control: ProcessControl) => Promise<Started>): Promise<Started> {
    const started = Promise.withResolvers<Node>();
    const node = await start({
      settings: async () => {
        const inForce = this.nodes.get(await started.promise) as Settings;
        const { withWaysToServer } = await import("../identity/client-identity.ts");
        return {
          launch: inForce.launch,
          report: (await import("../config/report.ts")).reportOf(withWaysToServer(inForce)),
        };
      },
      reload: () => {
        if (!this.ready || this.stopping) throw new Refused("Unavailable", "The node is starting or stopping.");
        return this.reload();
      },
    });
    node.failure?.catch(this.ended.reject);
    this.nodes.set(node, node.settings);
    started.resolve(node);
    return node;
  }

  /** Resolves when the nodes have stopped. */
  async run(): Promise<void> {
    this.ready = true;
    const all = [...this.nodes.values()];
    if (all.some(({ handler }) => handler)) activity.watch(WATCHDOG_MS);
    if (all.some(({ watch }) => watch)) {
      for (const settings of all) this.watch(settings);
      watchFiles(
        () => this.watched,
        WATCH_MS,
        () => void this.reload(),
      );
    }
    notify("READY=1");
    await this.ended.promise;
  }

  private watch({ config, handler }: Settings): void {
    for (const file of [config, handler?.file, ...userModules()]) if (file) this.watched.add(file);
  }

  private reload(): Promise<Reloaded> {
    if (this.reloadWaiting || this.stopping) return this.reloading;
    this.reloadWaiting = true;
    this.reloading = this.reloading.then(async () => {
      this.reloadWaiting = false;
      notify("RELOADING=1");
      forgetUserModules();
      const all: Reloaded = { refused: [], postponed: [] };
      for (const [node, old] of this.nodes) {
        const read = async (): Promise<Settings> => {
          const next = await this.settingsFor(old.role);
          // Even if it is broken now, since it is about to be mended.
          this.watch(next);
          return next;
        };
        const { refused, postponed, inForce } = await reloadNode(node, old, read);
        this.nodes.set(node, inForce);
        this.watch(inForce);
        all.refused.push(...refused);
        all.postponed.push(...postponed);
      }
      if (!all.refused.length) log.info("Reloaded");
      notify("READY=1");
      return all;
    });
    return this.reloading;
  }

  private stop(signal: "SIGTERM" | "SIGINT"): void {
    if (!this.ready || this.stopping) {
      // As a shell reports a process that the signal killed, when calls may have been cut short.
      process.exit(this.stopping ? 128 + (signal === "SIGTERM" ? 15 : 2) : 0);
    }
    this.stopping = true;
    log.info("Stopping once the calls in flight have finished. A second signal stops at once");
    notify("STOPPING=1");
    Promise.all(Array.from(this.nodes.keys(), (node) => node.stop())).then(
      () => this.ended.resolve(),
      this.ended.reject,
    );
  }
}
