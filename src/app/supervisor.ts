import { join } from "node:path";
import type { ProcessControl } from "../admin/local-routes.ts";
import { ignore, UserError } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import type { Role } from "../base/names.ts";
import { INSTALLED_VARIABLE } from "../base/version.ts";
import { entriesFor, holdsSecret, type SettingName, type Settings, variableOf } from "../config/table.ts";
import { watchFiles } from "../config/watch.ts";
import { FLEET_VARIABLE, WATCHED_VARIABLE } from "../deploy/upgrade/watch-link.ts";
import { Refused } from "../event/failure.ts";
import { activity } from "../handlers/activity.ts";
import { exitingCode, exitingUserCode } from "../handlers/exits.ts";
import { reportStrays } from "../handlers/local-code.ts";
import { KeptLog } from "../logs/kept-log.ts";
import { hideVariables } from "../runtime/environment.ts";
import { forgetUserModules, userModules } from "../runtime/module-cache.ts";
import { BY_ITSELF } from "../telemetry/audit-entry.ts";
import { log } from "../telemetry/log.ts";
import type { Node } from "./node.ts";
import { feedWatchdog, notify, WATCHDOG_MS } from "./notify.ts";
import { type Reloaded, reloadNode } from "./reload.ts";

const WATCH_MS = 100;
/** A reload whose code has been loading for this long gives way to a newer one. */
const GIVE_WAY_MS = 2000;

/** Runs a process's nodes until a signal ends them: start, reload on SIGHUP or on save, drain. */
export class Supervisor {
  /** Each with the settings that are in force. */
  private readonly nodes = new Map<Node, Settings>();
  private readonly log = new KeptLog();
  private readonly watched = new Set<string>();
  private readonly ended = Promise.withResolvers<void>();
  /** Reloads take turns, and one that is waiting covers any more requests. */
  private reloading: Promise<Reloaded> = Promise.resolve({ refused: [], postponed: [] });
  private reloadWaiting = false;
  private giveWay: () => void = ignore;
  private ready = false;
  private stopping = false;
  /** The nodes are stopping so that another binary can take over, and no signal has come. */
  restarting = false;
  /** Called as the process exits, with the method or the place in the user's code that has ended it. */
  readonly exitListeners: ((where: string) => void)[] = [];

  /** `settingsFor` reads the settings anew. */
  constructor(private readonly settingsFor: (role: Role) => Promise<Settings>) {
    // The subprocesses of handlers get neither restpipe's secrets nor its line to systemd.
    const secrets = entriesFor("server").flatMap(([name, setting]) =>
      holdsSecret(setting, process.env[variableOf(name)]) ? variableOf(name) : [],
    );
    hideVariables(secrets, [
      "NOTIFY_SOCKET",
      "WATCHDOG_USEC",
      "WATCHDOG_PID",
      INSTALLED_VARIABLE,
      WATCHED_VARIABLE,
      FLEET_VARIABLE,
    ]);
    feedWatchdog();
    reportStrays();
    process.on("exit", (code) => {
      if (!this.ready || this.stopping) return;
      log.error(`The node ends, because ${exitingCode()} called process.exit(${code}). With --isolate, it would go on`);
      const where = exitingUserCode();
      if (where) for (const listener of this.exitListeners) listener(where);
    });
    process.on("SIGHUP", () => this.ready && void this.reload("signal"));
    for (const signal of ["SIGTERM", "SIGINT"] as const) process.on(signal, () => this.stop(signal));
  }

  /** `start` gets the way by which the commands on this host reach the process. */
  async start<Started extends Node>(start: (control: ProcessControl) => Promise<Started>): Promise<Started> {
    const started = Promise.withResolvers<Node>();
    const node = await start({
      log: this.log,
      settings: async () => {
        const inForce = this.nodes.get(await started.promise) as Settings;
        const { withWaysToServer } = await import("../identity/client/client-identity.ts");
        return {
          launch: inForce.launch,
          report: (await import("../config/report.ts")).reportOf(withWaysToServer(inForce)),
        };
      },
      reload: (by) => {
        if (!this.ready || this.stopping) throw new Refused("Unavailable", "The node is starting or stopping.");
        return this.reload(by);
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
    // It is opened only now, since a node that fails to start may have found another one running from its directory.
    const [first] = all;
    if (first) void this.log.open(join(first.dir, `restpipe.${first.role}.log`), first.logKeep);
    if (all.some(({ handler, isolate }) => handler && !isolate)) {
      activity.watch(false);
      activity.watchFromOutside(WATCHDOG_MS);
    }
    if (all.some(({ watch }) => watch)) {
      for (const settings of all) this.watch(settings);
      watchFiles(
        () => [...this.watched, ...this.nodes.keys().flatMap(({ handlers }) => handlers.isolation?.files ?? [])],
        WATCH_MS,
        () => void this.reload(BY_ITSELF),
      );
    }
    notify("READY=1");
    await this.ended.promise.finally(() => {
      this.stopping = true;
      this.log.writeNow();
    });
  }

  /** Reloads only the parts that these settings belong to. Resolves with why any has stayed as it was. */
  readonly adjust = (next: Settings, names: readonly SettingName[]): Promise<string[]> => {
    const adjusting = this.reloading.then(async () => {
      if (names.includes("handler")) forgetUserModules();
      const { signal, end } = this.patience();
      const all: Reloaded = { refused: [], postponed: [] };
      for (const [node, old] of this.nodes) {
        const { refused, inForce } = await reloadNode(node, old, async () => next, signal, names);
        this.nodes.set(node, inForce);
        all.refused.push(...refused);
      }
      end();
      return all;
    });
    this.reloading = adjusting;
    return adjusting.then(({ refused }) => refused);
  };

  /** With `--watch`, a change to this file reloads the nodes too. */
  alsoWatch(file: string): void {
    this.watched.add(file);
  }

  /** Call it before a handler is loaded into this process. */
  async keepOutputOf({ isolate, logKeep }: Settings): Promise<void> {
    if (!isolate && logKeep) (await import("../logs/console-output.ts")).keepConsoleOutput(this.log.add);
  }

  private watch({ config, handler }: Settings): void {
    for (const file of [config, handler?.file, ...userModules()]) if (file) this.watched.add(file);
  }

  private reload(by: string): Promise<Reloaded> {
    this.giveWay();
    if (this.reloadWaiting || this.stopping) return this.reloading;
    this.reloadWaiting = true;
    this.reloading = this.reloading.then(async () => {
      this.reloadWaiting = false;
      notify("RELOADING=1");
      forgetUserModules();
      const { signal, end } = this.patience();
      const all: Reloaded = { refused: [], postponed: [] };
      for (const [node, old] of this.nodes) {
        const read = async (): Promise<Settings> => {
          const next = await this.settingsFor(old.role);
          // Even if it is broken now, since it is about to be mended.
          this.watch(next);
          return next;
        };
        const { refused, postponed, warning, inForce } = await reloadNode(node, old, read, signal);
        // A cause may quote a line of the config file, so only its first sentence is kept.
        node.audit?.({
          action: "reload",
          by,
          outcome: refused.length ? "failed" : "ok",
          detail: refused.map((each) => each.split(". ")[0]).join("; ") || undefined,
        });
        this.nodes.set(node, inForce);
        this.watch(inForce);
        all.refused.push(...refused);
        all.postponed.push(...postponed);
        all.warning ??= warning;
      }
      end();
      if (!all.refused.length) log.info("Reloaded");
      notify("READY=1");
      return all;
    });
    return this.reloading;
  }

  /** A signal that fires when the present reload is to wait no longer for code to load. */
  private patience(): { signal: AbortSignal; end(): void } {
    const controller = new AbortController();
    const started = performance.now();
    const giveUp = (ms: number, why: string): Timer =>
      setTimeout(
        () =>
          controller.abort(
            new UserError(`Its file had not finished loading ${why}. Does its top level wait for something?`),
          ),
        ms,
      );
    const timers = [giveUp(LIMITS.loadSeconds * 1000, `after ${LIMITS.loadSeconds} s`)];
    this.giveWay = (): void => {
      timers[1] ??= giveUp(Math.max(0, started + GIVE_WAY_MS - performance.now()), "when a newer reload came");
    };
    const end = (): void => {
      this.giveWay = ignore;
      for (const timer of timers) clearTimeout(timer);
    };
    return { signal: controller.signal, end };
  }

  /** Drains the nodes, with no word to systemd, whose service goes on. */
  readonly restart = (): void => {
    if (this.stopping) return;
    if (!this.ready) return void setTimeout(this.restart, WATCH_MS);
    this.restarting = true;
    this.drain();
  };

  private stop(signal: "SIGTERM" | "SIGINT"): void {
    if (!this.ready || (this.stopping && !this.restarting)) {
      // If calls may have been cut short, the code is the one that a shell reports for a process that the signal
      // killed.
      process.exit(this.stopping ? 128 + (signal === "SIGTERM" ? 15 : 2) : 0);
    }
    log.info("Stopping once the calls in flight have finished. A second signal stops at once");
    notify("STOPPING=1");
    this.restarting = false;
    if (!this.stopping) this.drain();
  }

  private drain(): void {
    this.stopping = true;
    this.log.stop();
    Promise.all(Array.from(this.nodes.keys(), (node) => node.stop())).then(
      () => this.ended.resolve(),
      this.ended.reject,
    );
  }
}
