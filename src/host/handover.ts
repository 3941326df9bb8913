import { accessSync, constants, existsSync } from "node:fs";
import { FORMATS, storedFormats } from "../app/formats.ts";
import type { Node } from "../app/node.ts";
import { notify } from "../app/notify.ts";
import type { Supervisor } from "../app/supervisor.ts";
import { causeOf, ignore, messageOf } from "../base/errors.ts";
import { INSTALLED, INSTALLED_VARIABLE, VERSION } from "../base/version.ts";
import type { Environment, Settings } from "../config/table.ts";
import type { SettingsProcess } from "../deploy/host/node-settings.ts";
import { HostTrust, keptKeysIn } from "../deploy/host/trust.ts";
import { holdsFile } from "../deploy/host/unpack.ts";
import { isSafePath } from "../deploy/revision.ts";
import type { SettingsTrial } from "../deploy/settings/node-record.ts";
import { openStatement } from "../deploy/statement.ts";
import { HostBinaries } from "../deploy/upgrade/host-binaries.ts";
import type { UpgradeProcess } from "../deploy/upgrade/host-upgrade.ts";
import { compareVersions } from "../deploy/upgrade/platform.ts";
import { afterFailure, chooseStart, type OwnBinary, type Watch, wasOnTrial } from "../deploy/upgrade/startup.ts";
import type { StagedBinary } from "../deploy/upgrade/state.ts";
import { UpgradeRecord, writableByOthers } from "../deploy/upgrade/state.ts";
import {
  BEAT_MS,
  FLEET_VARIABLE,
  ON_TRIAL,
  tellWatcher,
  WATCHED_VARIABLE,
  WATCHER_FD,
} from "../deploy/upgrade/watch-link.ts";
import { Heartbeats } from "../pipe/heartbeats.ts";
import { killGroupOnHangUp } from "../runtime/libc.ts";
import { becomeProgram, isCompiled, runningBinary, runningProgram } from "../runtime/own-process.ts";
import { holdMigrations } from "../storage/database.ts";
import { setFault } from "../telemetry/faults.ts";
import { log } from "../telemetry/log.ts";
import { type FleetSettings, SET_ASIDE_FAULT } from "./fleet-settings.ts";
import { settingsProcessOf } from "./settings-change.ts";
import { reachServer } from "./start-check.ts";
import { Watcher, type WatchPlan } from "./watcher.ts";

const RESTART_MS = 200;
const OWN: OwnBinary = { version: VERSION, installed: INSTALLED?.version };

/** Decides which binary runs a client, and with which of the fleet's settings, at its start and when it wants others. */
export class Handover {
  private readonly watched = !!process.env[WATCHED_VARIABLE];
  /** The environment as the process got it, before the node hides its secrets. */
  private readonly env: Environment = { ...process.env, [WATCHED_VARIABLE]: undefined, [FLEET_VARIABLE]: undefined };
  private readonly installed = INSTALLED ?? { version: VERSION, path: process.execPath };
  private record: UpgradeRecord | undefined;
  /** A handler may change it. */
  private readonly cwd = process.cwd();
  private node: Pick<Node, "healthy" | "ingresses"> | undefined;

  constructor(
    private readonly args: readonly string[],
    private readonly fleet: FleetSettings,
  ) {
    if (!this.watched) return;
    killGroupOnHangUp(WATCHER_FD);
    setInterval(() => tellWatcher({ connected: this.node?.healthy() ?? false }), BEAT_MS).unref();
  }

  /** Returns only if this very process is to run the node. Without `settings`, this restpipe cannot read them all. */
  async choose(own: Pick<Settings, "dir" | "trust">, settings: Settings | undefined): Promise<void> {
    await this.chooseBinary(own, settings);
    if (!settings || settings.localSettings || this.fleet.isOnTrial) return;
    const { record, setAside } = this.fleet;
    record.read(true);
    const trial = record.countStart();
    if (trial) await this.watchSettings(trial, settings);
    if (setAside)
      setFault(
        SET_ASIDE_FAULT,
        `The node runs without its settings from the fleet, since it could not start with them. ${setAside}`,
      );
  }

  private async chooseBinary(own: Pick<Settings, "dir" | "trust">, settings: Settings | undefined): Promise<void> {
    const record = new UpgradeRecord(own.dir);
    record.read(true);
    this.record = record;
    if (this.watched)
      return holdMigrations(!!record.state.trial && !Bun.deepEquals(record.state.trial.formats, FORMATS));
    if (!isCompiled() || !(record.state.current || record.state.trial)) return;
    const keys = new HostTrust(own.trust, () => [], ignore, keptKeysIn(own.dir)).current();
    const choice = await chooseStart(record, OWN, (binary) => faultOfBinary(record, binary, keys));
    if (choice.action === "become") becomeProgram(record.pathOf(choice.binary), this.args, this.envOfUpgraded);
    if (choice.action === "watch") await this.watch(record, choice, settings);
  }

  /** `restart` drains the node. */
  forNode(
    dir: string,
    { restart, adjust }: Pick<Supervisor, "restart" | "adjust">,
  ): { upgrade: UpgradeProcess; settings: SettingsProcess } {
    const record = this.record as UpgradeRecord;
    const { args, cwd, fleet } = this;
    const env = { ...this.env, [FLEET_VARIABLE]: fleet.setAside };
    const listening = (): string[] => this.node?.ingresses.addresses ?? [];
    const ends = {
      restart,
      accepted(): void {
        holdMigrations(false);
        tellWatcher({ accepted: true });
      },
      fail(cause: string): void {
        tellWatcher({ failed: cause });
        restart();
      },
    };
    const upgrade = {
      ...OWN,
      ...ends,
      record,
      binaries: new HostBinaries(record, { args, env, cwd, listening, storedFormats: () => storedFormats(dir) }),
      trial: this.watched ? record.state.trial : undefined,
      formats: FORMATS,
      objectionTo: (key: string) => objectionOfInstalled(key, fleet),
    };
    return { upgrade, settings: { ...settingsProcessOf(fleet, { adjust, listening }), ...ends } };
  }

  /** The node has not started. Returns only if the fleet's settings cannot be why. */
  startFailed(error: unknown): void {
    const { fleet } = this;
    // A process that is watched leaves it to its watcher to try something else.
    if (this.watched || fleet.setAside || !fleet.hasValues) return;
    const [path = "", ...args] = runningProgram();
    becomeProgram(path, [...args, ...this.args], {
      ...this.env,
      [FLEET_VARIABLE]: messageOf(error),
    });
  }

  started(node: Pick<Node, "healthy" | "ingresses">): void {
    this.node = node;
  }

  /** The node has drained, which is no crash. */
  stopped(): void {
    if (INSTALLED && this.record?.state.starts) this.record.trySave({ starts: 0 });
  }

  /** The process is ending because the user's code has said so, which says nothing of the binary. */
  endedByHandler(endedBy: string): void {
    const trial = this.watched && this.record?.state.trial;
    if (trial) this.record?.trySave({ trial: { ...trial, endedBy } });
    else this.stopped();
    if (this.watched) tellWatcher({ again: true });
  }

  /** Call it with the error that ends the node. */
  failed(error: unknown): void {
    if (this.watched) tellWatcher({ failed: `It did not start: ${messageOf(error)}` });
  }

  /** Once the node has drained: the installed binary starts over, in this process or in the watcher's. */
  startOver(): never {
    if (this.watched) {
      tellWatcher({ again: true });
      process.exit(0);
    }
    // A handler may have moved to another directory, and relative paths in the arguments mean what they did.
    if (existsSync(this.cwd)) process.chdir(this.cwd);
    // A package may have replaced it, and a user removed it.
    const there = existsSync(this.installed.path);
    return becomeProgram(
      there ? this.installed.path : runningBinary(),
      // From the npm package, the installed program is Bun, and its arguments name the script.
      [...runningProgram().slice(1), ...this.args],
      there ? { ...this.env, [INSTALLED_VARIABLE]: undefined } : this.env,
    );
  }

  private get envOfUpgraded(): Environment {
    return { ...this.env, [INSTALLED_VARIABLE]: `${this.installed.version} ${this.installed.path}` };
  }

  /** Stays as the parent of a client that has new settings, and probes with the old. If that fails, this starts over. */
  private async watchSettings(trial: SettingsTrial, settings: Settings): Promise<never> {
    const { record } = this.fleet;
    const [path = "", ...args] = runningProgram();
    const env = { ...this.env, [FLEET_VARIABLE]: ON_TRIAL };
    const plan = { path, args: [...args, ...this.args], env, rival: "its earlier settings", ...probingWith(settings) };
    notify("READY=1");
    const outcome = await new Watcher({ ...plan, trial }).run();
    record.read();
    this.record?.read();
    this.stopped();
    if ("stopped" in outcome) {
      // A stop that was asked for is not the host going down.
      if (record.state.trial?.taken.sequence === trial.taken.sequence) record.trySave({ trial });
      process.exit(outcome.stopped);
    }
    if ("failed" in outcome && record.state.trial) {
      const cause = `The client failed with these settings, and is back on those that it had. ${outcome.failed}`;
      log.error(cause);
      record.endTrial(cause);
    }
    await Bun.sleep(RESTART_MS);
    return this.startOver();
  }

  /** Stays as the parent of a binary until the host is restarted. Returns if it fails, for this one to take its place. */
  private async watch(record: UpgradeRecord, watch: Watch, settings: Settings | undefined): Promise<void> {
    const path = record.pathOf(watch.binary);
    const plan = {
      path,
      args: this.args,
      env: this.envOfUpgraded,
      rival: `restpipe ${VERSION}`,
      ...probingWith(settings),
    };
    notify("READY=1");
    for (; ; await Bun.sleep(RESTART_MS)) {
      const started = performance.now();
      const outcome = await new Watcher({ ...plan, trial: record.state.trial && watch.trial }).run();
      record.read();
      if ("stopped" in outcome) {
        // A stop that was asked for is not the host going down.
        if (wasOnTrial(record, watch)) record.trySave({ trial: watch.trial });
        process.exit(outcome.stopped);
      }
      if ("again" in outcome) return this.startOver();
      if (!afterFailure(record, OWN, watch, outcome.failed, performance.now() - started)) return;
    }
  }
}

function probingWith(settings: Settings | undefined): Pick<WatchPlan, "silenceMs" | "probe"> {
  return {
    silenceMs: settings ? new Heartbeats(settings).answerMs : 10_000,
    probe: async () => (settings ? reachServer(settings).catch(() => 0) : 0),
  };
}

/** 1.1.0 checks a binary against the host's own keys before it hands over, since it knows nothing of the fleet's. */
function objectionOfInstalled(key: string, { own }: FleetSettings): string | undefined {
  if (!INSTALLED || (compareVersions(INSTALLED.version, "1.2.0") ?? 0) >= 0) return undefined;
  if (new HostTrust(own.trust, () => [], ignore, keptKeysIn(own.dir)).current().has(key)) return undefined;
  return `The installed restpipe is ${INSTALLED.version}, which starts only a binary that a key in the host's own --trust has signed. Sign it with one of those, or install a later package.`;
}

/** Why a binary must not be run, if so. */
async function faultOfBinary(
  record: UpgradeRecord,
  binary: StagedBinary,
  keys: ReadonlySet<string>,
): Promise<string | undefined> {
  const { signed, content, platform } = binary;
  const path = record.pathOf(binary);
  const loose = writableByOthers(path);
  if (loose) return `Root runs no binary that another user could write, as by way of ${loose}.`;
  const statement = await Promise.try(() => openStatement(signed, "upgrade")).catch(ignore);
  if (statement?.content !== content || !keys.has(signed.key))
    return "It is not signed by a key that this host trusts.";
  if (!isSafePath(platform) || !(await holdsFile(record.folderOf(content), content, platform)))
    return `${path} is missing, or is not what was signed.`;
  return Promise.try(() => accessSync(path, constants.X_OK)).then(
    () => undefined,
    (error) => `${path} cannot be run: ${causeOf(error)}.`,
  );
}
