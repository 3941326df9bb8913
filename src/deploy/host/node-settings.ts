import { ignore, messageOf, UserError } from "../../base/errors.ts";
import { Refused } from "../../event/failure.ts";
import { log } from "../../telemetry/log.ts";
import { hashOf } from "../blocks.ts";
import type { Holding, Order } from "../messages.ts";
import type { NodeSettingsRecord, SettingsTrial } from "../settings/node-record.ts";
import { NODE_SETTINGS } from "../statement.ts";
import { type Attempt, Attempts, type Taken, takenOf } from "./attempts.ts";
import { Interrupted } from "./fetch.ts";
import { type HeldValues, heldValuesOf } from "./held-values.ts";
import { handlersToExcuse, NodeTrial, type TrialNode } from "./node-trial.ts";
import type { HostParts } from "./parts.ts";
import { announceTrial } from "./trying.ts";

const NO_PROCESS = "Only a client that was started by `restpipe client` takes settings for itself.";
/** A host that runs without its values reports this digest, which no entries have, and so is given them again. */
const SET_ASIDE = hashOf("set aside");

/** What the node's settings need of the process that it runs in. The model test puts another in its place. */
export interface SettingsProcess {
  readonly record: NodeSettingsRecord;
  /** Why this host takes none, if so. */
  readonly refusal: string | undefined;
  /** This process was started with the values of the record's trial. */
  readonly isOnTrial: boolean;
  /** Says whether the node could not start with the values that it holds, and runs without most of them. */
  isSetAside(): boolean;
  /**
   * Says what it takes to put these values in force. Throws `UserError` if they would not work, `Refused` if the host is at
   * fault, and `Interrupted` if that cannot be told now.
   */
  check(values: HeldValues): Promise<"nothing" | "reload" | "restart">;
  /** Reloads the node with these values, but for the trusted keys. Throws the cause. */
  tryOut(values: HeldValues): Promise<void>;
  /** Goes back to the values from before `tryOut`. */
  undo(): Promise<void>;
  /** These values have been recorded, and hold from now on, with their trusted keys. */
  keep(values: HeldValues): Promise<void>;
  /** Drains the node, and starts it over. */
  restart(): void;
  /** Called in a process that is on trial, once that has been recorded as passed. */
  accepted(): void;
  /** Ends a process that is on trial. */
  fail(cause: string): void;
}

function attemptOf({ taken, held, settle }: SettingsTrial): Attempt {
  const stop = new AbortController();
  return { ...taken, content: "", variant: held.digest, older: false, settle, selectedSince: 0, stop, trial: true };
}

/**
 * A server chooses a host's entries, and may have been restored from before `trust` was set. Leaving that out would bring
 * back a key that the host had in its image, and that has since been stolen or destroyed. Throws `Refused`.
 */
function checkTrustStays({ entries }: Attempt, before: HeldValues | undefined, after: HeldValues): void {
  const setsTrust = (values: HeldValues | undefined): boolean => !!values?.entries.some(({ key }) => key === "trust");
  if (!entries?.endsTrust && setsTrust(before) && !setsTrust(after))
    throw new Refused(
      "Denied",
      "This host has its trusted keys from the fleet, and no entry of `trust` matches it any more. Set one that does.",
    );
}

/** The settings of restpipe itself on a host. It tries new ones, and keeps them only once the node has worked with them. */
export class HostNodeSettings {
  private readonly attempts: Attempts;
  private trial: NodeTrial | undefined;
  private work: Promise<unknown> = Promise.resolve();
  private stopped = false;

  /** `own` is missing if the client was started in a way that cannot take settings. */
  constructor(
    private readonly host: HostParts,
    private readonly own: SettingsProcess | undefined,
    private readonly node: TrialNode,
  ) {
    const { trial, declined } = own?.record.state ?? {};
    this.attempts = new Attempts(NODE_SETTINGS, host, own?.refusal ? [] : declined);
    if (!own?.isOnTrial || !trial) return;
    this.attempts.current = attemptOf(trial);
    this.work = this.proveAfterRestart(this.attempts.current, trial, own);
  }

  get holding(): Holding {
    const { busy, declined } = this.attempts;
    const { own } = this;
    const held = own?.refusal ? undefined : own?.record.state.held;
    // A node that is leaving a trial has neither the values that it tried nor those that it holds.
    const hasOthers = own?.isSetAside() || (!!this.trial && !busy);
    return {
      name: NODE_SETTINGS,
      sequence: this.taken?.sequence ?? 0,
      revision: hasOthers ? SET_ASIDE : (held?.digest ?? null),
      busy: busy && { ...busy, ping: this.trial?.awaitsOrders },
      declined,
    };
  }

  get isTrying(): boolean {
    return !!this.trial || !!this.attempts.current?.trial;
  }

  review(): void {
    this.attempts.review();
  }

  heardOrders(): void {
    if (this.trial) this.trial.awaitsOrders = false;
  }

  obey(order: Order): void {
    const { own } = this;
    const attempt = this.attempts.begin(order, this.taken, own ? (own.refusal ?? own.record.obstacle) : NO_PROCESS);
    if (attempt && own) this.work = this.work.then(() => this.pursue(attempt, own));
  }

  stop(): void {
    this.stopped = true;
    if (!this.attempts.current?.trial) this.attempts.abort();
  }

  /** The sequence of a key that is no longer trusted does not hold. Its values do, since they may be what says so. */
  private get taken(): Taken | undefined {
    const taken = this.own?.record.state.taken;
    return taken && this.host.trust.last.has(taken.key) ? taken : undefined;
  }

  private async pursue(attempt: Attempt, own: SettingsProcess): Promise<void> {
    try {
      if (await this.install(attempt, own)) return;
    } catch (error) {
      if (this.attempts.end(attempt, error)) own.record.trySave({ declined: this.attempts.verdicts });
    }
    void this.host.report();
  }

  /** Resolves with true if the node is about to end, and the attempt goes on in another process. */
  private async install(attempt: Attempt, own: SettingsProcess): Promise<boolean> {
    const { host, node } = this;
    const { record } = own;
    const { settle, stop } = attempt;
    if (this.trial) return true;
    const held = await heldValuesOf(attempt, host);
    checkTrustStays(attempt, record.state.held, held);
    const need = await own.check(held);
    stop.signal.throwIfAborted();
    const trial = { taken: takenOf(attempt), held, settle, excused: handlersToExcuse(node), count: 0 };
    if (need === "nothing") return this.keep(attempt, trial, own).then(() => false);
    await announceTrial(host, attempt);
    if (this.stopped) throw new Interrupted("The client is stopping.");
    record.save({ trial });
    if (need === "reload") return this.proveInPlace(attempt, trial, own);
    log.info("Restarting, to try new settings from the fleet");
    own.restart();
    return true;
  }

  private async proveInPlace(attempt: Attempt, trial: SettingsTrial, own: SettingsProcess): Promise<boolean> {
    const { signal } = attempt.stop;
    this.trial = new NodeTrial({ ...trial, redials: false }, this.host, this.node, signal);
    try {
      await own.tryOut(trial.held);
      const result = await this.trial.run(() => this.stopped);
      if (!result) return true;
      if (result.outcome === "failed") throw new UserError(result.cause);
      signal.throwIfAborted();
      await this.keep(attempt, trial, own);
      return false;
    } catch (error) {
      if (this.stopped) return true;
      own.record.endTrial(undefined);
      await own.undo().catch(ignore);
      throw error;
    } finally {
      this.trial = undefined;
    }
  }

  private async proveAfterRestart(attempt: Attempt, trial: SettingsTrial, own: SettingsProcess): Promise<void> {
    this.trial = new NodeTrial({ ...trial, redials: true }, this.host, this.node, attempt.stop.signal);
    const result = await this.trial.run(() => this.stopped);
    if (!result) return;
    if (result.outcome === "failed") return own.fail(result.cause);
    if (result.outcome === "called-off") {
      own.record.endTrial(undefined);
      return own.restart();
    }
    try {
      await this.keep(attempt, trial, own);
    } catch (error) {
      return own.fail(messageOf(error));
    }
    own.accepted();
    void this.host.report();
  }

  /** Throws `UserError`, and then has changed nothing. */
  private async keep(attempt: Attempt, { taken, held }: SettingsTrial, own: SettingsProcess): Promise<void> {
    own.record.save({ taken, held, trial: undefined, declined: this.attempts.verdicts });
    // The keys that are trusted from now on may not include the attempt's own, which must not count as a refusal.
    attempt.isKept = true;
    await own.keep(held).catch((error) => log.warn(`Cannot put the fleet's keys in force: ${messageOf(error)}`));
    this.trial = undefined;
    this.attempts.end(attempt);
    log.info("The node has taken new settings from the fleet");
  }
}
