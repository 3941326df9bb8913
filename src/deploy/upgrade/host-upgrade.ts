import { messageOf } from "../../base/errors.ts";
import { nextTurn } from "../../base/wait.ts";
import { clearFault, setFault } from "../../telemetry/faults.ts";
import { log } from "../../telemetry/log.ts";
import type { Attempt, Taken } from "../host/attempts.ts";
import { Attempts, takenOf } from "../host/attempts.ts";
import { fromServer, Interrupted } from "../host/fetch.ts";
import { handlersToExcuse, NodeTrial, type TrialNode, type TrialResult } from "../host/node-trial.ts";
import type { HostParts } from "../host/parts.ts";
import { announceTrial } from "../host/trying.ts";
import type { Holding, Order, TakeOrder } from "../messages.ts";
import { UPGRADE } from "../statement.ts";
import type { Binaries } from "./host-binaries.ts";
import { compareVersions } from "./platform.ts";
import { type OwnBinary, STEADY_MS } from "./startup.ts";
import type { Formats, UpgradeDoubt, UpgradeRecord, UpgradeTrial } from "./state.ts";
import { isOvertaken } from "./state.ts";
import { doubtAbout, observe, termsOf } from "./trial.ts";

/** What an upgrade needs of the process that its node runs in. */
export interface UpgradeProcess extends OwnBinary {
  readonly record: UpgradeRecord;
  readonly binaries: Binaries;
  /** The trial that this process is running as, if it is a binary on trial. */
  readonly trial: UpgradeTrial | undefined;
  /** The stored formats that this restpipe writes. */
  readonly formats: Formats;
  /** Why the installed binary would not hand over to one that this key has signed, though the host trusts it. */
  objectionTo?(key: string): string | undefined;
  /** Drains the node, and has the installed binary start over. */
  restart(): void;
  /** Called once the trial has passed, and has been recorded as passed. */
  accepted(): void;
  /** Ends a trial, with no way back to this binary. */
  fail(cause: string): void;
}

/** Rebuilds the attempt that a trial belongs to, in a process other than the one that began it. */
function attemptOf({ binary: { signed, content }, sequence, settle }: UpgradeTrial): Attempt {
  const stop = new AbortController();
  return { key: signed.key, sequence, signed, content, older: false, settle, selectedSince: 0, stop, trial: true };
}

/**
 * The deployment `restpipe` on a host. In the old binary it stages a new one, and in the new binary it runs the trial.
 */
export class HostUpgrade {
  private readonly attempts: Attempts;
  private readonly record: UpgradeRecord;
  private readonly steady: Timer | undefined;
  private trial: NodeTrial | undefined;
  private work: Promise<unknown> = Promise.resolve();
  private stopped = false;

  constructor(
    private readonly host: HostParts,
    private readonly own: UpgradeProcess,
    private readonly node: TrialNode,
  ) {
    const { record, trial } = own;
    const { starts, declined, doubt } = record.state;
    this.record = record;
    this.attempts = new Attempts(UPGRADE, host, declined);
    if (starts && own.installed) this.steady = setTimeout(() => record.trySave({ starts: 0 }), STEADY_MS).unref();
    const open = trial ?? doubt?.trial;
    this.attempts.current = open && attemptOf(open);
    const attempt = this.attempts.current;
    if (attempt && trial) this.work = this.prove(attempt, trial);
    else if (attempt && doubt) this.work = this.resolve(attempt, doubt);
    else if (declined?.length) this.work = this.sweep();
  }

  get holding(): Holding {
    const { held, crash } = this.record.state;
    const { busy, declined } = this.attempts;
    const { taken } = this;
    const { revision = null, note } = (taken && this.inPlace) ?? {};
    return {
      name: UPGRADE,
      sequence: taken?.sequence ?? 0,
      revision,
      crash: held && crash,
      note,
      busy: busy && { ...busy, ping: this.trial?.awaitsOrders },
      // A verdict that is in doubt is not given out.
      declined: declined.filter(({ sequence }) => sequence !== busy?.sequence),
    };
  }

  /** Whether a binary is about to be tried, is being tried, or is in doubt. */
  get isTrying(): boolean {
    return !!this.trial || !!this.attempts.current?.trial;
  }

  review(): void {
    this.attempts.review();
    this.checkKey();
  }

  /** Notes that the server has sent orders, for whichever deployment. */
  heardOrders(): void {
    if (this.trial) this.trial.awaitsOrders = false;
  }

  obey(order: Order): void {
    if (order.action === "take" && order.renews) {
      this.renew(order);
      return;
    }
    const objection = order.action === "take" ? this.own.objectionTo?.(order.signed?.key) : undefined;
    const obstacle = this.record.obstacle ?? this.own.binaries.obstacle() ?? objection;
    const attempt = this.attempts.begin(order, this.taken, obstacle);
    if (attempt) this.work = this.work.then(() => this.pursue(attempt));
    if (order.action !== "drop") return;
    // A host that drops an upgrade keeps the version that it runs.
    this.attempts.declined = [];
    this.record.trySave({ held: undefined, needless: undefined, crash: undefined, declined: [] });
  }

  stop(): void {
    this.stopped = true;
    clearTimeout(this.steady);
    if (!this.attempts.current?.trial) this.attempts.abort();
  }

  /**
   * The revision to report. It is `undefined` unless the host runs the binary that it has taken, or one as new. A host
   * that reports no revision is given the order again.
   */
  private get inPlace(): { revision: string; note?: string } | undefined {
    const { version, installed, binaries } = this.own;
    const { held, current, crash, needless } = this.record.state;
    const note = `It keeps restpipe ${version}, which is as new.`;
    if (this.trial) return undefined;
    if (!held) {
      const asNew = needless && (compareVersions(version, needless.release) ?? -1) >= 0;
      return asNew ? { revision: needless.content, note } : undefined;
    }
    if (crash || current?.content !== held) return undefined;
    if (binaries.isRunning(current)) return { revision: held };
    return isOvertaken(current, installed ?? version) ? { revision: held, note } : undefined;
  }

  /**
   * Raises a fault if the running binary's key is no longer trusted. A process cannot stop being its binary, so all
   * that can be done is to say what the next start will do.
   */
  private checkKey(): void {
    const { version, installed } = this.own;
    const key = this.record.state.current?.signed.key;
    if (installed && key && !this.host.trust.last.has(key))
      setFault(
        "the upgrade's key",
        `restpipe ${version} was signed with a key that this host no longer trusts, so the next start goes back to ${installed}.\nUpgrade it again, with a key that it trusts.`,
      );
    else clearFault("the upgrade's key");
  }

  private renew(order: TakeOrder): void {
    const renewal = this.attempts.renewal(order, this.taken, this.holding.revision);
    if (!renewal) return;
    const { current } = this.record.state;
    const isSignedAnew = current?.content === renewal.content && !this.own.objectionTo?.(renewal.key);
    this.record.trySave({
      taken: takenOf(renewal),
      current: isSignedAnew ? { ...current, signed: renewal.signed } : current,
    });
    this.checkKey();
  }

  private get taken(): Taken | undefined {
    const { taken } = this.record.state;
    return taken && this.host.trust.last.has(taken.key) ? taken : undefined;
  }

  private async pursue(attempt: Attempt): Promise<void> {
    try {
      if (await this.stage(attempt)) return this.own.restart();
      this.attempts.end(attempt);
    } catch (error) {
      if (this.attempts.end(attempt, error)) {
        this.record.trySave({ declined: this.attempts.verdicts });
        await this.sweep();
      }
    }
    this.checkKey();
    void this.host.report();
  }

  /** Returns whether there is a binary to try. Nothing that the host runs has changed by then. */
  private async stage(attempt: Attempt): Promise<boolean> {
    const { content, sequence, signed, settle, stop } = attempt;
    const { signal } = stop;
    const { host, record, own } = this;
    const { current } = record.state;
    const server = host.server();
    signal.throwIfAborted();
    if (!server) throw new Interrupted("There is no pipe.");
    // While this binary is on trial, its version says nothing about what the host will run in a moment.
    if (this.trial) throw new Interrupted("The binary is still on trial.");
    const taking = { taken: takenOf(attempt), crash: undefined };
    if (current?.content === content && own.binaries.isRunning(current)) {
      record.save({ ...taking, held: content, needless: undefined, current: { ...current, signed } });
      return false;
    }
    const source = fromServer(server, { name: UPGRADE, content }, signal);
    const older =
      attempt.older || (!!current && own.binaries.isRunning(current) && !!attempt.replaces?.includes(current.content));
    const handlerIsDown = this.node.health().get("")?.up === false;
    const { release, platform } = await own.binaries.fetch({ content, older, source, signal, handlerIsDown });
    signal.throwIfAborted();
    if (!platform) {
      // A staged copy of this same upgrade that is not in use is forgotten, so that it is not taken for a binary that
      // went missing.
      const other = current?.content === content ? undefined : current;
      record.save({ ...taking, held: undefined, needless: { content, release }, current: other });
      return false;
    }
    await announceTrial(host, attempt);
    if (this.stopped) throw new Interrupted("The client is stopping.");
    const binary = { signed, content, platform, release, installed: own.installed ?? own.version };
    const excused = handlersToExcuse(this.node);
    record.save({ trial: { binary, sequence, settle, count: 0, formats: own.formats, excused }, doubt: undefined });
    log.info(`Trying restpipe ${release} in place of ${own.version}`);
    return true;
  }

  /** Runs the trial to its end. This happens in the new binary. */
  private async prove(attempt: Attempt, given: UpgradeTrial): Promise<void> {
    const { signal } = attempt.stop;
    this.trial = new NodeTrial(termsOf(given, this.host, this.own.binaries, signal), this.host, this.node, signal);
    const result = await this.trial.run(() => this.stopped);
    if (result) this.conclude(attempt, given, result);
  }

  private conclude(attempt: Attempt, trial: UpgradeTrial, result: TrialResult): void {
    const { binary } = trial;
    const { record, own } = this;
    if (result.outcome === "failed") {
      const { unwell } = result;
      if (unwell) record.trySave({ doubt: doubtAbout(trial, unwell.handlers, unwell.lastedMs) });
      own.fail(result.cause);
      return;
    }
    if (result.outcome === "called-off") {
      record.endTrial(undefined);
      own.restart();
      return;
    }
    try {
      const cleared = { trial: undefined, doubt: undefined, needless: undefined, crash: undefined, starts: 0 };
      const previous = record.state.current;
      record.save({ ...cleared, taken: takenOf(attempt), held: binary.content, current: binary, previous });
    } catch (error) {
      own.fail(messageOf(error));
      return;
    }
    this.trial = undefined;
    own.accepted();
    this.checkKey();
    this.attempts.end(attempt);
    log.info(`The upgrade to restpipe ${own.version} is accepted`);
    void this.host.report();
  }

  /**
   * Runs in the old binary, after a trial in which handlers failed. If all those handlers fail here too, the new binary
   * is tried again without judging them.
   */
  private async resolve(attempt: Attempt, doubt: UpgradeDoubt): Promise<void> {
    const { record, attempts } = this;
    const { trial } = doubt;
    await nextTurn();
    const failing = await observe(doubt, this.node, attempt.stop.signal);
    if (this.stopped) return;
    if (failing.length === doubt.handlers.length && !attempt.stop.signal.aborted) {
      log.warn(`A handler that failed under restpipe ${trial.binary.release} fails under this version too`);
      attempts.declined = attempts.declined.filter(({ sequence }) => sequence !== trial.sequence);
      const again = { ...trial, count: 0, excused: [...trial.excused, ...failing] };
      try {
        record.save({ trial: again, doubt: undefined, declined: attempts.verdicts });
        return this.own.restart();
      } catch (error) {
        attempts.decline(trial, messageOf(error), false);
      }
    }
    record.trySave({ doubt: undefined, declined: attempts.verdicts });
    attempts.end(attempt);
    await this.sweep();
    void this.host.report();
  }

  private sweep(): Promise<void> {
    const { current, previous } = this.record.state;
    return this.own.binaries.keepOnly([current?.content, previous?.content]);
  }
}
