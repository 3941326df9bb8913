import { messageOf, UserError } from "../base/errors.ts";
import type { Role } from "../base/names.ts";
import { forgetUserModules, userModules } from "../config/modules.ts";
import { readText } from "../config/read-text.ts";
import { flagOf, type SettingName, type Settings, settingsOf } from "../config/table.ts";
import { watchFiles } from "../config/watch.ts";
import { activity } from "../handlers/activity.ts";
import { reportStray } from "../handlers/hooks.ts";
import { loadUserCode } from "../handlers/load.ts";
import { log } from "../telemetry/log.ts";
import type { Node } from "./node.ts";
import { feedWatchdog, notify, WATCHDOG_MS } from "./notify.ts";
import { hideSecrets } from "./secrets.ts";

const WATCH_MS = 100;
const RELOADED: readonly SettingName[] = ["handler", "stateEvents", "resolver", "allow"];

/** Runs a process's nodes until a signal ends them: start, reload on SIGHUP or on save, drain. */
export class Supervisor {
  private readonly nodes: Node[] = [];
  private readonly watched = new Set<string>();
  private readonly ended = Promise.withResolvers<void>();
  /** Reloads take turns, and one that is waiting covers any more requests. */
  private reloading: Promise<void> = Promise.resolve();
  private reloadWaiting = false;
  private ready = false;
  private stopping = false;

  /** `settingsFor` reads the settings anew. */
  constructor(private readonly settingsFor: (role: Role) => Promise<Settings>) {
    hideSecrets();
    feedWatchdog();
    process.on("unhandledRejection", (error) => reportStray("Unhandled rejection", error));
    process.on("uncaughtException", (error) => reportStray("Uncaught exception", error));
    process.on("SIGHUP", () => this.ready && this.reload());
    for (const signal of ["SIGTERM", "SIGINT"] as const) process.on(signal, () => this.stop(signal));
  }

  async start<Started extends Node>(starting: Promise<Started>): Promise<Started> {
    const node = await starting;
    node.failure?.catch(this.ended.reject);
    this.nodes.push(node);
    return node;
  }

  /** Resolves when the nodes have stopped. */
  async run(): Promise<void> {
    this.ready = true;
    if (this.nodes.some(({ settings }) => settings.handler)) activity.watch(WATCHDOG_MS);
    if (this.nodes.some(({ settings }) => settings.watch)) {
      for (const { settings } of this.nodes) this.watch(settings);
      watchFiles(
        () => this.watched,
        WATCH_MS,
        () => this.reload(),
      );
    }
    await Promise.all([notify("READY=1"), this.ended.promise]);
  }

  private watch({ config, handler }: Settings): void {
    for (const file of [config, handler?.file, ...userModules()]) if (file) this.watched.add(file);
  }

  private reload(): void {
    if (this.reloadWaiting || this.stopping) return;
    this.reloadWaiting = true;
    this.reloading = this.reloading.then(async () => {
      this.reloadWaiting = false;
      await notify("RELOADING=1");
      forgetUserModules();
      let whole = true;
      for (const node of this.nodes) whole = (await this.reloadNode(node)) && whole;
      if (whole) log.info("Reloaded");
      await notify("READY=1");
    });
  }

  /** The certificates, the rules and the code each reload or stay on their own. */
  private async reloadNode(node: Node): Promise<boolean> {
    let whole = true;
    const keep = (what: string, error: unknown): void => {
      whole = false;
      log.error(`Keeping the old ${what}`, { detail: messageOf(error) });
    };
    await node.reloadIdentity();
    const old = node.settings;
    const settings = await this.reread(old).catch((error) => keep("settings", error));
    if (settings) {
      node.reloadRules?.(settings);
      const changed = settingsOf(old.role).filter(
        (name) => !RELOADED.includes(name) && !Bun.deepEquals(settings[name], old[name]),
      );
      if (changed.length)
        log.warn(`These settings take a restart to change: ${changed.map((name) => `--${flagOf(name)}`).join(", ")}`);
    }
    await loadUserCode(settings ?? old)
      .then((code) => node.handlers.use({ code }))
      .catch((error) => keep("handler", error));
    await node.announce?.();
    this.watch(settings ?? old);
    return whole;
  }

  private async reread({ role, config }: Settings): Promise<Settings> {
    // A file that is still being written has no rules, and with no rules every client may call the server.
    if (config && !readText(config, "the config file").trim())
      throw new UserError(`${config} is empty. To clear its settings, leave a comment in it.`);
    return this.settingsFor(role);
  }

  private stop(signal: "SIGTERM" | "SIGINT"): void {
    if (!this.ready || this.stopping) {
      // As a shell reports a process that the signal killed, when calls may have been cut short.
      process.exit(this.stopping ? 128 + (signal === "SIGTERM" ? 15 : 2) : 0);
    }
    this.stopping = true;
    log.info("Stopping once the calls in flight have finished. A second signal stops at once");
    void notify("STOPPING=1");
    Promise.all(this.nodes.map((node) => node.stop())).then(() => this.ended.resolve(), this.ended.reject);
  }
}
