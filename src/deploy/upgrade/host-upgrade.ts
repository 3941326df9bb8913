import { messageOf } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { INSTALLED, VERSION } from "../../base/version.ts";
import { nextTurn } from "../../base/wait.ts";
import { Refused } from "../../event/failure.ts";
import type { Route } from "../../event/types.ts";
import { isCompiled, isRunning, runningBinary } from "../../runtime/own-process.ts";
import { clearFault, setFault } from "../../telemetry/faults.ts";
import { log } from "../../telemetry/log.ts";
import { blocksOfFile } from "../blocks.ts";
import type { Attempt, Taken } from "../host/attempts.ts";
import { Attempts, takenOf } from "../host/attempts.ts";
import type { HostParts } from "../host/deployment.ts";
import { fromServer, Interrupted } from "../host/fetch.ts";
import { removeRevision, revisionsIn, unpackOne } from "../host/unpack.ts";
import type { Holding, Order } from "../messages.ts";
import type { Revision, RevisionFile } from "../revision.ts";
import { UPGRADE } from "../statement.ts";
import { compareVersions, platformOfProgram } from "./platform.ts";
import { checkExecutable, preflight } from "./preflight.ts";
import type { Formats, UpgradeTrial } from "./state.ts";
import { isOvertaken, type UpgradeRecord, writableByOthers } from "./state.ts";

/** A binary that was handed over to, and has lasted this long, has started well. */
const STARTED_MS = 20_000;

/** What an upgrade needs of the process that its node runs in. */
export interface UpgradeProcess {
  readonly record: UpgradeRecord;
  /** The trial that this very process is, if it is one. */
  readonly trial: UpgradeTrial | undefined;
  /** Those of this restpipe that are in use on this host, and all of them. */
  formats(): { readonly stored: Formats; readonly all: Formats };
  /** Drains the node, and has the installed binary start over. */
  restart(): void;
  /** The trial has passed, and is recorded as such. */
  accepted(): void;
  /** Ends a trial, with no way back to this binary. */
  fail(cause: string): void;
}

/** By name: the handlers whose processes take no calls, and whether waiting may help. */
export type Outages = () => ReadonlyMap<string, { readonly why: string; readonly passing: boolean }>;

/** The deployment `restpipe` on a host: it stages a binary, and as that binary, shows that it works. */
export class HostUpgrade {
  private readonly attempts: Attempts;
  private readonly record: UpgradeRecord;
  private work: Promise<unknown> = Promise.resolve();
  private stopped = false;

  constructor(
    private readonly host: HostParts,
    private readonly own: UpgradeProcess,
    private readonly outages: Outages,
  ) {
    const { record, trial } = own;
    this.record = record;
    this.attempts = new Attempts(UPGRADE, host.trust, record.state.declined);
    if (record.state.starts && INSTALLED) setTimeout(() => record.trySave({ starts: 0 }), STARTED_MS).unref();
    if (!trial) {
      if (record.state.declined?.length) this.work = this.sweep();
      return;
    }
    const { signed, content } = trial.binary;
    const attempt = {
      ...trial,
      key: signed.key,
      signed,
      content,
      older: false,
      stop: new AbortController(),
      trial: true,
    };
    this.attempts.current = attempt;
    this.work = this.prove(attempt, trial);
  }

  get holding(): Holding {
    const { held, current, crash } = this.record.state;
    const taken = this.taken;
    // One that was not handed over to is fetched again, unless something newer has its place.
    const runsIt =
      !!current &&
      current.content === held &&
      (isRunning(this.record.pathOf(current)) || isOvertaken(current, INSTALLED?.version ?? VERSION));
    const inPlace = taken && held && !crash && (runsIt || current?.content !== held);
    const other = current?.content !== held || (current && !isRunning(this.record.pathOf(current)));
    return {
      name: UPGRADE,
      sequence: taken?.sequence ?? 0,
      revision: inPlace ? held : null,
      crash: held && crash,
      note: inPlace && other ? `It keeps restpipe ${VERSION}, which is as new.` : undefined,
      busy: this.attempts.busy,
      declined: this.attempts.declined,
    };
  }

  review(): void {
    this.attempts.declined = this.attempts.verdicts;
    this.checkKey();
  }

  obey(order: Order): void {
    const attempt = this.attempts.begin(order, this.taken, this.obstacle);
    if (attempt) this.work = this.work.then(() => this.pursue(attempt));
    if (order.action !== "drop") return;
    // It keeps its version.
    this.attempts.declined = [];
    this.record.trySave({ held: undefined, crash: undefined, declined: [] });
  }

  stop(): void {
    this.stopped = true;
    if (!this.attempts.current?.trial) this.attempts.abort();
  }

  /** A process cannot stop being its binary, so all that can be done is to say what the next start will do. */
  private checkKey(): void {
    const key = this.record.state.current?.signed.key;
    if (INSTALLED && key && !this.host.trust.last.has(key))
      setFault(
        "the upgrade's key",
        `restpipe ${VERSION} was signed with a key that this host no longer trusts, so the next start goes back to ${INSTALLED.version}.\nUpgrade it again, with a key that it trusts.`,
      );
    else clearFault("the upgrade's key");
  }

  private get taken(): Taken | undefined {
    const { taken } = this.record.state;
    return taken && this.host.trust.last.has(taken.key) ? taken : undefined;
  }

  private get obstacle(): string | undefined {
    const loose = writableByOthers(this.record.binaries);
    if (!isCompiled()) return "This restpipe runs from its npm package. Upgrade that.";
    return (
      this.record.obstacle ??
      (loose && `This client runs as root, and another user can write ${loose}, so it runs no binary from there.`)
    );
  }

  private async pursue(attempt: Attempt): Promise<void> {
    const { record } = this;
    try {
      if (await this.stage(attempt)) return this.own.restart();
      record.save({ taken: takenOf(attempt), held: attempt.content, crash: undefined });
      this.attempts.end(attempt);
    } catch (error) {
      if (this.attempts.end(attempt, error)) {
        record.trySave({ declined: this.attempts.verdicts });
        await this.sweep();
      }
    }
    this.checkKey();
    void this.host.report();
  }

  /** Returns whether there is a binary to try. Nothing that the host runs has changed by then. */
  private async stage(attempt: Attempt): Promise<boolean> {
    const { content, sequence, signed, settle, stop } = attempt;
    const { host, record } = this;
    const [server, platform, { current }] = [host.server(), platformOfProgram(runningBinary()) ?? "", record.state];
    stop.signal.throwIfAborted();
    if (!server) throw new Interrupted("There is no pipe.");
    if (current?.content === content && isRunning(record.pathOf(current))) {
      record.save({ current: { ...current, signed } });
      return false;
    }
    const choose = async ({ root: { release }, files }: Revision): Promise<RevisionFile | undefined> => {
      const file = release === undefined ? undefined : files.find(({ path }) => path === platform);
      if (!file)
        throw new Refused(
          "NotFound",
          `This host is ${platform}, and the upgrade is for ${files.map(({ path }) => path).join(" and ")}. Give it that file too.`,
        );
      if (!attempt.older && (compareVersions(release ?? "", VERSION) ?? 0) < 0) return undefined;
      if (
        release === VERSION &&
        Bun.deepEquals(await Array.fromAsync(blocksOfFile(runningBinary()), ([hash]) => hash), file.blocks)
      )
        return undefined;
      checkExecutable(record.binaries);
      await this.sweep(content, false);
      return file;
    };
    const source = fromServer(server, { name: UPGRADE, content }, stop.signal);
    if (!(await unpackOne(content, record.folderOf(content), runningBinary(), choose, source, stop.signal))) {
      // So that this is not taken for a binary that went missing.
      if (current?.content === content) record.save({ current: undefined });
      return false;
    }
    const { stored, all } = this.own.formats();
    const release = await preflight(record.pathOf({ content, platform }), stored);
    attempt.trial = true;
    if (!(await host.report())) throw new Interrupted("The server did not answer.");
    stop.signal.throwIfAborted();
    if (this.stopped) throw new Interrupted("The client is stopping.");
    const binary = { signed, content, platform, release, installed: INSTALLED?.version ?? VERSION };
    record.save({ trial: { binary, sequence, settle, count: 0, formats: all, excused: [...this.outages().keys()] } });
    log.info(`Trying restpipe ${release} in place of ${VERSION}`);
    return true;
  }

  /** In the new binary. Waiting for the server takes as long as it takes, and the watcher judges whose fault that is. */
  private async prove(attempt: Attempt, { binary, settle, excused }: UpgradeTrial): Promise<void> {
    const { host, record, own } = this;
    let [server, since, wellAt] = [undefined as Route | undefined, 0, performance.now()];
    for (await nextTurn(); !this.stopped; await Bun.sleep(50)) {
      if (attempt.stop.signal.aborted) {
        record.endTrial(undefined);
        return own.restart();
      }
      const [, outage] = [...this.outages()].find(([name]) => !excused.includes(name)) ?? [];
      if (!outage) wellAt = performance.now();
      if (outage && (!outage.passing || performance.now() - wellAt > LIMITS.loadSeconds * 1000))
        return own.fail(`A handler that ran before does not run under it. ${outage.why}`);
      if (outage || host.server() !== server) [server, since] = [outage ? undefined : host.server(), performance.now()];
      if (!server || performance.now() - since < settle * 1000 || !(await host.report()) || attempt.stop.signal.aborted)
        continue;
      try {
        const { current } = record.state;
        record.save({
          taken: takenOf(attempt),
          held: binary.content,
          current: binary,
          previous: current,
          trial: undefined,
          crash: undefined,
          starts: 0,
        });
      } catch (error) {
        return own.fail(messageOf(error));
      }
      own.accepted();
      this.checkKey();
      this.attempts.end(attempt);
      log.info(`The upgrade to restpipe ${VERSION} is accepted`);
      return void host.report();
    }
  }

  /** A binary is large, so the one before the current is given up when the next comes. */
  private async sweep(coming?: string, keepPrevious = true): Promise<void> {
    const { record } = this;
    const kept = [coming, record.state.current?.content, keepPrevious && record.state.previous?.content];
    const folders = kept.flatMap((content) => (content ? record.folderOf(content) : []));
    for (const folder of revisionsIn(record.binaries)) if (!folders.includes(folder)) await removeRevision(folder);
  }
}
