import { log } from "../../telemetry/log.ts";
import type { Declined, Holding, Order, TakeOrder } from "../messages.ts";
import { settingsNameOf } from "../statement.ts";
import { type Attempt, Attempts, type Taken, takenOf } from "./attempts.ts";
import { type HeldValues, heldValuesOf, valuesOf } from "./held-values.ts";
import type { HostParts } from "./parts.ts";
import { announceTrial, nextTrial, type TrialCount } from "./trying.ts";

/** A part of a deployment's `state.json`, so that a revision and its values can change in one step. */
export interface SettingsState {
  /** The last statement taken. It stays when the values are dropped. */
  readonly taken?: Taken | undefined;
  readonly held?: HeldValues | undefined;
  readonly declined?: readonly Declined[];
  readonly trials?: TrialCount | undefined;
}

/** What settings need of their deployment. */
export interface SettingsOwner {
  state(): SettingsState;
  /** Throws `UserError`, and then changes nothing. */
  save(state: SettingsState): void;
  trySave(state: SettingsState): void;
  /** Why nothing may be written, if so. */
  obstacle(): string | undefined;
  isRunning(): boolean;
  /** Runs the work when the deployment's other work is over. */
  enqueue(work: () => Promise<void>): void;
  /** Tries the revision in force with these values. If it passes, runs `commit` and swaps. Throws the cause. */
  retry(attempt: Attempt, values: HeldValues, commit: () => void): Promise<void>;
}

/** One deployment's settings on a host: the values that it has, and its attempts at newer ones. */
export class DeploymentSettings {
  private readonly attempts: Attempts;

  constructor(
    private readonly deployment: string,
    private readonly host: HostParts,
    private readonly owner: SettingsOwner,
  ) {
    this.attempts = new Attempts(settingsNameOf(deployment), host, owner.state().declined);
  }

  /** They stay in force though their key is no longer trusted, since an app that lost them might do worse than stop. */
  get held(): HeldValues | undefined {
    return this.owner.state().held;
  }

  get isBusy(): boolean {
    return !!this.attempts.current;
  }

  get holding(): Holding {
    const { busy, declined } = this.attempts;
    const name = settingsNameOf(this.deployment);
    return { name, sequence: this.taken?.sequence ?? 0, revision: this.held?.digest ?? null, busy, declined };
  }

  review(): void {
    this.attempts.review();
  }

  obey(order: Order): void {
    const attempt = this.attempts.begin(order, this.taken, this.owner.obstacle());
    if (attempt) this.owner.enqueue(() => this.pursue(attempt));
    if (order.action === "drop" && !this.owner.isRunning()) this.drop();
  }

  /** Returns the state as it would be with the values of an order, without taking them. Throws. */
  async stateAfter(order: TakeOrder): Promise<SettingsState> {
    const attempt = this.attempts.attemptAt(order, this.taken);
    return { taken: takenOf(attempt), held: await heldValuesOf(attempt, this.host) };
  }

  /** Called when a revision has passed with values that had failed before. */
  forgetVerdicts(): void {
    this.attempts.declined = [];
  }

  drop(): void {
    this.stop();
    this.attempts.declined = [];
    const { taken, held, declined } = this.owner.state();
    if (held || declined?.length) this.owner.trySave({ taken });
  }

  stop(): void {
    this.attempts.abort();
  }

  /** The sequence of a key that is no longer trusted does not hold, since the key may have been stolen. */
  private get taken(): Taken | undefined {
    const { taken } = this.owner.state();
    return taken && this.host.trust.last.has(taken.key) ? taken : undefined;
  }

  private async pursue(attempt: Attempt): Promise<void> {
    const { attempts, owner } = this;
    try {
      await this.install(attempt);
      attempts.end(attempt);
    } catch (error) {
      const verdict = attempts.end(attempt, error);
      if (attempt.trial || verdict) owner.trySave({ ...owner.state(), trials: undefined, declined: attempts.verdicts });
    }
  }

  private async install(attempt: Attempt): Promise<void> {
    const { host, owner } = this;
    const held = await heldValuesOf(attempt, host);
    const isSame = Bun.deepEquals(await valuesOf(held), await valuesOf(this.held).catch(() => undefined));
    const commit = (): void => owner.save({ taken: takenOf(attempt), held, declined: this.attempts.verdicts });
    attempt.stop.signal.throwIfAborted();
    if (isSame || !owner.isRunning()) return commit();
    const trials = nextTrial(attempt, owner.state().trials, "these settings");
    await announceTrial(host, attempt);
    owner.save({ ...owner.state(), trials });
    await owner.retry(attempt, held, commit);
    log.info(`The deployment ${this.deployment} has been restarted with new settings`, { deployment: this.deployment });
  }
}
