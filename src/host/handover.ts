import { accessSync, constants, existsSync } from "node:fs";
import { FORMATS, storedFormats } from "../app/formats.ts";
import type { Node } from "../app/node.ts";
import { notify } from "../app/notify.ts";
import { causeOf, ignore, messageOf } from "../base/errors.ts";
import { INSTALLED, INSTALLED_VARIABLE, VERSION } from "../base/version.ts";
import type { Environment, Settings } from "../config/table.ts";
import { HostTrust, keptKeysIn } from "../deploy/host/trust.ts";
import { holdsFile } from "../deploy/host/unpack.ts";
import { isSafePath } from "../deploy/revision.ts";
import { openStatement } from "../deploy/statement.ts";
import { HostBinaries } from "../deploy/upgrade/host-binaries.ts";
import type { UpgradeProcess } from "../deploy/upgrade/host-upgrade.ts";
import { afterFailure, chooseStart, type OwnBinary, type Watch, wasOnTrial } from "../deploy/upgrade/startup.ts";
import type { StagedBinary } from "../deploy/upgrade/state.ts";
import { UpgradeRecord, writableByOthers } from "../deploy/upgrade/state.ts";
import { BEAT_MS, tellWatcher, WATCHED_VARIABLE, WATCHER_FD } from "../deploy/upgrade/watch-link.ts";
import { Heartbeats } from "../pipe/heartbeats.ts";
import { killGroupOnHangUp } from "../runtime/libc.ts";
import { becomeProgram, isCompiled, runningBinary } from "../runtime/own-process.ts";
import { holdMigrations } from "../storage/database.ts";
import { reachServer } from "./start-check.ts";
import { Watcher } from "./watcher.ts";

const RESTART_MS = 200;
const OWN: OwnBinary = { version: VERSION, installed: INSTALLED?.version };

/** Decides which binary runs a client, at its start and when it wants another. */
export class Handover {
  private readonly watched = !!process.env[WATCHED_VARIABLE];
  /** The environment as the process got it, before the node hides its secrets. */
  private readonly env: Environment = { ...process.env, [WATCHED_VARIABLE]: undefined };
  private readonly installed = INSTALLED ?? { version: VERSION, path: process.execPath };
  private record: UpgradeRecord | undefined;
  /** A handler may change it. */
  private readonly cwd = process.cwd();
  private node: Pick<Node, "healthy" | "ingresses"> | undefined;

  constructor(private readonly args: readonly string[]) {
    if (!this.watched) return;
    killGroupOnHangUp(WATCHER_FD);
    setInterval(() => tellWatcher({ connected: this.node?.healthy() ?? false }), BEAT_MS).unref();
  }

  /** Returns only if this very process is to run the node. Without `settings`, this restpipe cannot read them all. */
  async choose(own: Pick<Settings, "dir" | "trust">, settings: Settings | undefined): Promise<void> {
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
  forNode(dir: string, restart: () => void): UpgradeProcess {
    const record = this.record as UpgradeRecord;
    const { args, env, cwd } = this;
    const listening = (): string[] => this.node?.ingresses.addresses ?? [];
    return {
      ...OWN,
      record,
      binaries: new HostBinaries(record, { args, env, cwd, listening, storedFormats: () => storedFormats(dir) }),
      trial: this.watched ? record.state.trial : undefined,
      formats: FORMATS,
      restart,
      accepted(): void {
        holdMigrations(false);
        tellWatcher({ accepted: true });
      },
      fail(cause): void {
        tellWatcher({ failed: cause });
        restart();
      },
    };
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
      this.args,
      there ? { ...this.env, [INSTALLED_VARIABLE]: undefined } : this.env,
    );
  }

  private get envOfUpgraded(): Environment {
    return { ...this.env, [INSTALLED_VARIABLE]: `${this.installed.version} ${this.installed.path}` };
  }

  /** Stays as the parent of a binary until the host is restarted. Returns if it fails, for this one to take its place. */
  private async watch(record: UpgradeRecord, watch: Watch, settings: Settings | undefined): Promise<void> {
    const plan = {
      path: record.pathOf(watch.binary),
      args: this.args,
      env: this.envOfUpgraded,
      silenceMs: settings ? new Heartbeats(settings).silenceMs : 10_000,
      probe: async () => (settings ? reachServer(settings).catch(() => 0) : 0),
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
