import { accessSync, constants, existsSync } from "node:fs";
import { FORMATS, storedFormats } from "../app/formats.ts";
import { notify } from "../app/notify.ts";
import { causeOf, ignore, messageOf, UserError } from "../base/errors.ts";
import { INSTALLED, INSTALLED_VARIABLE, VERSION } from "../base/version.ts";
import type { Environment, Settings } from "../config/table.ts";
import { MOST_TRIALS } from "../deploy/host/attempts.ts";
import { HostTrust, keptKeysIn } from "../deploy/host/trust.ts";
import { holdsFile } from "../deploy/host/unpack.ts";
import { readDeclined } from "../deploy/messages.ts";
import { isSafePath } from "../deploy/revision.ts";
import { openStatement } from "../deploy/statement.ts";
import type { UpgradeProcess } from "../deploy/upgrade/host-upgrade.ts";
import type { StagedBinary, UpgradeTrial } from "../deploy/upgrade/state.ts";
import { isOvertaken, UpgradeRecord, writableByOthers } from "../deploy/upgrade/state.ts";
import { BEAT_MS, tellWatcher, WATCHED_VARIABLE, WATCHER_FD } from "../deploy/upgrade/watch-link.ts";
import { BufferBudget } from "../event/buffer-budget.ts";
import { dialPlanOf } from "../identity/client-identity.ts";
import { loadIdentity, pathsOf } from "../identity/identity.ts";
import { probeServer } from "../pipe/dialler.ts";
import { Heartbeats } from "../pipe/heartbeats.ts";
import { killGroupOnHangUp } from "../runtime/libc.ts";
import { becomeProgram, isCompiled, runningBinary } from "../runtime/own-process.ts";
import { holdMigrations } from "../storage/database.ts";
import { setFault } from "../telemetry/faults.ts";
import { log } from "../telemetry/log.ts";
import { Watcher } from "./watcher.ts";

/** After this many hand-overs in a row that did not last, the installed binary stays and watches. */
const MOST_STARTS = 3;
/** An accepted binary that ends this often, each time within `STEADY_MS`, is given up. */
const MOST_CRASHES = 3;
const STEADY_MS = 60_000;
const RESTART_MS = 200;

/** Decides which binary runs a client, at its start and when it wants another. */
export class Handover {
  private readonly watched = !!process.env[WATCHED_VARIABLE];
  /** As the process got it, before the node hides its secrets. */
  private readonly env: Environment = { ...process.env, [WATCHED_VARIABLE]: undefined };
  private readonly installed = INSTALLED ?? { version: VERSION, path: process.execPath };
  private record: UpgradeRecord | undefined;
  private connected = (): boolean => false;

  constructor(private readonly args: readonly string[]) {
    if (!this.watched) return;
    killGroupOnHangUp(WATCHER_FD);
    setInterval(() => tellWatcher({ connected: this.connected() }), BEAT_MS).unref();
  }

  /** Returns only if this very process is to run the node. Without `settings`, this restpipe cannot read them all. */
  async choose(own: Pick<Settings, "dir" | "trust">, settings: Settings | undefined): Promise<void> {
    const record = new UpgradeRecord(own.dir);
    this.record = record;
    if (this.watched)
      return holdMigrations(!!record.state.trial && !Bun.deepEquals(record.state.trial.formats, FORMATS));
    if (!isCompiled() || !(record.state.current || record.state.trial)) return;
    const keys = new HostTrust(own.trust, () => [], ignore, keptKeysIn(own.dir)).current();
    const check = (binary: StagedBinary): Promise<string | undefined> => faultOfBinary(record, binary, keys);
    const { current, starts = 0 } = record.state;
    if (current && !INSTALLED && !isOvertaken(current, VERSION)) {
      const fault = await check(current);
      if (fault) setFault("the upgrade", `restpipe ${VERSION} runs in place of ${current.release}. ${fault}`);
      else if (starts >= MOST_STARTS && !record.state.trial) return this.watch(record, current, undefined, settings);
      else {
        if (!record.state.trial) record.trySave({ starts: starts + 1 });
        becomeProgram(record.pathOf(current), this.args, this.envOfUpgraded);
      }
    }
    const { trial } = record.state;
    if (!trial) return;
    try {
      const fault =
        trial.count >= MOST_TRIALS
          ? `The host went down ${trial.count} times while it tried the new binary.`
          : await check(trial.binary);
      if (fault) throw new UserError(fault);
      record.save({ trial: { ...trial, count: trial.count + 1 } });
    } catch (error) {
      return record.endTrial(messageOf(error));
    }
    return this.watch(record, trial.binary, trial, settings);
  }

  /** `restart` drains the node. */
  forNode(dir: string, restart: () => void): UpgradeProcess {
    const record = this.record as UpgradeRecord;
    return {
      record,
      trial: this.watched ? record.state.trial : undefined,
      formats: () => ({ stored: storedFormats(dir), all: FORMATS }),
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

  started(connected: () => boolean): void {
    this.connected = connected;
  }

  /** For the error that ends the node. */
  failed(error: unknown): void {
    if (this.watched) tellWatcher({ failed: `It did not start: ${messageOf(error)}` });
  }

  /** Once the node has drained: the installed binary starts over, in this process or in the watcher's. */
  startOver(): never {
    if (this.watched) {
      tellWatcher({ again: true });
      process.exit(0);
    }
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
  private async watch(
    record: UpgradeRecord,
    binary: StagedBinary,
    trial: UpgradeTrial | undefined,
    settings: Settings | undefined,
  ): Promise<void> {
    const plan = {
      path: record.pathOf(binary),
      args: this.args,
      env: this.envOfUpgraded,
      silenceMs: settings ? new Heartbeats(settings).silenceMs : 10_000,
      probe: async () => (settings ? probeServers(settings) : 0),
    };
    notify("READY=1");
    for (let crashes = 0; ; await Bun.sleep(RESTART_MS)) {
      const started = performance.now();
      const outcome = await new Watcher({ ...plan, trial: record.state.trial && trial }).run();
      record.read();
      const { trial: open, previous, taken } = record.state;
      const onTrial = open && open.sequence === trial?.sequence;
      if ("stopped" in outcome) {
        // A stop that was asked for is not the host going down.
        if (onTrial) record.trySave({ trial });
        process.exit(outcome.stopped);
      }
      if ("again" in outcome) return this.startOver();
      const cause = `restpipe ${binary.release} failed, and the host is back on ${VERSION}. ${outcome.failed}`;
      crashes = performance.now() - started < STEADY_MS ? crashes + 1 : 1;
      if (!onTrial && crashes < MOST_CRASHES) {
        log.error(`restpipe ${binary.release} has ended, and is started again`, { detail: outcome.failed });
        continue;
      }
      log.error(cause);
      if (onTrial) return record.endTrial(cause);
      const declined = readDeclined([{ sequence: taken?.sequence, cause, counts: true }]);
      return record.trySave({ current: INSTALLED && previous, previous: undefined, starts: 0, crash: cause, declined });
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

async function probeServers(settings: Settings): Promise<number> {
  try {
    const plan = dialPlanOf(settings, loadIdentity(pathsOf(settings), settings.keyPassphrase), () => false);
    await Promise.any(
      plan.servers.map((server) =>
        probeServer(plan, server, {
          heartbeats: new Heartbeats(settings),
          buffers: new BufferBudget(settings),
          timeoutMs: 0,
        }),
      ),
    );
    return plan.servers.length;
  } catch {
    return 0;
  }
}
