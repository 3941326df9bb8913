import { join } from "node:path";
import { ignore, messageOf, UserError } from "../../base/errors.ts";
import { unlessAborted } from "../../base/wait.ts";
import type { Candidate, CodeSlot, SettingValues, UnpackedCode } from "../../event/deployed-code.ts";
import { Refused } from "../../event/failure.ts";
import { HeldState } from "../../storage/held-state.ts";
import { clearFault, setFault } from "../../telemetry/faults.ts";
import { log } from "../../telemetry/log.ts";
import { shortHash } from "../blocks.ts";
import type { Assignment, Holding, Order, TakeOrder } from "../messages.ts";
import type { RevisionRoot } from "../revision.ts";
import { UPGRADE } from "../statement.ts";
import type { Attempt } from "./attempts.ts";
import { Attempts, takenOf } from "./attempts.ts";
import { DeploymentSettings, type SettingsState } from "./deployment-settings.ts";
import { type DeploymentState, ownFactKeys, withFacts } from "./deployment-state.ts";
import { fromServer, Interrupted } from "./fetch.ts";
import { FigureCount } from "./figure-count.ts";
import { type HeldValues, valuesOf } from "./held-values.ts";
import type { HostParts } from "./parts.ts";
import { RevisionRepair } from "./revision-repair.ts";
import { adopt, announceTrial, awaitTurn, nextTrial, tryOut } from "./trying.ts";

const NO_UPGRADES = "Only a client that was started by `restpipe client` can be upgraded through its pipe.";
const ANY_CONTENT = "*";

/** One deployment on a host: what it runs, and its attempts at something newer. */
export class HostDeployment {
  readonly settings: DeploymentSettings;
  readonly count: FigureCount;
  private readonly record: HeldState<DeploymentState>;
  private readonly slot: CodeSlot;
  private readonly repair: RevisionRepair;
  private started = false;
  /** Why the revision that the host had taken could not be started. */
  private fault: string | undefined;
  private readonly attempts: Attempts;
  /**
   * The content that an interrupted attempt has partly fetched, which is kept for the next attempt to go on from. Just
   * after a start, it may be any content.
   */
  private partial: string | undefined = ANY_CONTENT;
  /** It is set while `restpipe restart` is at work here. */
  private restarting: AbortController | undefined;
  /** Attempts, restarts and sweeps take turns. */
  private work: Promise<unknown> = Promise.resolve();

  constructor(
    readonly name: string,
    private readonly dir: string,
    private readonly host: HostParts,
  ) {
    this.slot = host.runner.slot(name, { changed: () => this.changed(), prepare: () => this.checkFiles() });
    this.count = new FigureCount(this.slot);
    this.record = new HeldState(join(dir, "state.json"), host.disk.files, true);
    this.repair = new RevisionRepair(name, host, () => {
      this.vacate();
      this.review();
    });
    if (this.record.fault) this.noteFault(this.record.fault);
    this.attempts = new Attempts(name, host, this.state.declined);
    this.settings = new DeploymentSettings(name, host, {
      state: () => this.state.settings ?? {},
      save: (settings) => this.saveSettings(settings),
      trySave: (settings) => this.trySave({ settings }),
      obstacle: () => this.record.obstacle,
      isRunning: () => this.started,
      enqueue: (work) => {
        this.work = this.work.then(work).then(() => this.changed());
      },
      retry: (attempt, values, commit) => this.retry(attempt, values, commit),
    });
  }

  get holding(): Holding {
    const { name, attempts, started, slot } = this;
    const { taken, running, assignment } = this.inForce;
    return {
      name,
      sequence: taken?.sequence ?? 0,
      revision: running?.revision ?? null,
      crash: running && (started ? (this.repair.failure ?? slot.trouble) : this.fault),
      starting: running && !slot.takesCalls ? (this.repair.progress ?? "It is starting.") : undefined,
      finishing: !running && slot.revisions().length > 0,
      busy: attempts.busy,
      declined: attempts.declined,
      assignment,
    };
  }

  /**
   * Runs the revision that the host has taken, for as long as its key is trusted. It is called when the node starts,
   * and at each reload.
   */
  review(): void {
    const { running } = this.inForce;
    this.attempts.review();
    this.settings.review();
    if (!running) {
      if (this.state.running)
        this.noteFault(
          `It is not run, because its key ${this.state.taken?.key} is not trusted any more. Deploy it with one that is.`,
        );
      if (this.started) this.vacate();
    } else if (!this.started)
      try {
        this.slot.resume(this.unpacked(running.revision, running, this.settings.held), running.methods);
        this.started = true;
        this.noteFault(undefined);
      } catch (error) {
        this.noteFault(messageOf(error));
      }
  }

  obey(order: Order): void {
    if (order.action === "take" && order.renews) {
      this.renew(order);
      return;
    }
    const attempt = this.attempts.begin(
      order,
      this.inForce.taken,
      this.name === UPGRADE ? NO_UPGRADES : this.record.obstacle,
    );
    if (attempt) this.work = this.work.then(() => this.pursue(attempt));
    if (order.action === "drop") this.drop();
  }

  /**
   * Tries the revision in force once more, as if it were new, and puts that process in the place of the present one.
   * Resolves with false if the host runs none. Throws the cause, and then the revision runs as it would after any trial.
   */
  async restart(settle: number): Promise<boolean> {
    if (!this.inForce.running || !this.started) return false;
    const isBusy = this.restarting || this.attempts.current || this.settings.isBusy || this.host.nodeIsOnTrial();
    if (isBusy || !this.host.server())
      throw new Refused("Conflict", "The host is trying something new, or is restarting this deployment already.");
    const stop = new AbortController();
    const work = this.work.then(() => this.retry({ settle, stop }, this.settings.held, ignore));
    this.restarting = stop;
    this.work = work.catch(ignore);
    await work.finally(() => {
      this.restarting = undefined;
      this.changed();
    });
    log.info(`The deployment ${this.name} has been restarted`, { deployment: this.name });
    return true;
  }

  stop(): void {
    this.restarting?.abort(new Interrupted("The client is stopping."));
    this.attempts.abort();
    this.settings.stop();
    this.repair.stop();
  }

  private get state(): DeploymentState {
    return this.record.state;
  }

  /**
   * The state, or an empty one if its key is no longer trusted. Such a key may have been stolen, so neither its code
   * nor its sequence holds.
   */
  private get inForce(): DeploymentState {
    return this.state.taken && !this.host.trust.last.has(this.state.taken.key) ? {} : this.state;
  }

  /** A host that has no revision may have failed the last one for want of these values, and so tries it again. */
  private saveSettings(settings: SettingsState): void {
    const isNews = settings.held?.digest !== this.settings.held?.digest;
    if (isNews && !this.state.running) this.attempts.declined = [];
    this.save({ settings });
  }

  private renew(order: TakeOrder): void {
    const renewal = this.attempts.renewal(order, this.inForce.taken, this.holding.revision);
    if (!renewal) return;
    this.trySave({ taken: takenOf(renewal) });
    this.count.taken(renewal.countsFrom, false);
  }

  private folderOf(content: string): string {
    return join(this.dir, "revisions", content.slice(0, 24));
  }

  private unpacked(
    revision: string,
    { entry, exportName }: Pick<RevisionRoot, "entry" | "exportName">,
    held: HeldValues | undefined,
  ): UnpackedCode {
    const dataDir = join(this.dir, "data");
    this.host.disk.ensureDir(dataDir);
    const values = held && ((): Promise<SettingValues> => valuesOf(held));
    return { folder: this.folderOf(revision), entry, exportName, revision, dataDir, values };
  }

  /** Tries the revision in force as if it were new, and puts that process in the place of the present one. */
  private async retry(
    attempt: Pick<Attempt, "settle" | "stop">,
    held: HeldValues | undefined,
    commit: () => void,
  ): Promise<void> {
    const { running } = this.inForce;
    const { signal } = attempt.stop;
    // It must not wait for files that cannot be had, since a new revision would in turn wait for it.
    const isWhole = running && this.repair.checkOrFail(running.revision, this.folderOf(running.revision));
    if (!running || !isWhole || !(await unlessAborted(isWhole, signal))) throw new Interrupted("It was called off.");
    const candidate = await tryOut(this.host, this.slot, this.unpacked(running.revision, running, held), attempt);
    await adopt(candidate, signal, commit);
  }

  private async checkFiles(): Promise<boolean> {
    const content = this.state.running?.revision;
    return !!content && this.repair.check(content, this.folderOf(content));
  }

  private async pursue(attempt: Attempt): Promise<void> {
    try {
      const before = this.state.running?.revision;
      await this.install(attempt);
      this.count.taken(attempt.countsFrom, before !== attempt.content);
      this.attempts.end(attempt);
      this.partial = undefined;
      log.info(`The deployment ${this.name} is on revision ${shortHash(attempt.content)}`, { deployment: this.name });
    } catch (error) {
      const verdict = this.attempts.end(attempt, error);
      this.partial = verdict ? undefined : attempt.content;
      if (attempt.trial || verdict) this.trySave({ trials: undefined });
    }
    this.changed();
  }

  private async install(attempt: Attempt): Promise<void> {
    const { content, stop } = attempt;
    const { signal } = stop;
    const { host, name } = this;
    const server = host.server();
    signal.throwIfAborted();
    if (!server) throw new Interrupted("There is no pipe.");
    const source = fromServer(server, { name, content }, signal);
    const { root } = await host.disk.unpackRevision(content, this.folderOf(content), host.revisions(), source, signal);
    await awaitTurn(host, attempt);
    const before = await host.factsFor(name);
    signal.throwIfAborted();
    const taken = takenOf(attempt);
    const assignment = this.assignmentFor(attempt, before.given);
    const runsIt = this.started && this.slot.takesCalls && this.state.running?.revision === content;
    if (runsIt && !this.slot.trouble) return this.save({ taken, assignment });

    const trials = nextTrial(attempt, this.state.trials, "this revision");
    await announceTrial(host, attempt);
    this.save({ trials });
    const { candidate, settings } = await this.tryRevision(attempt, root);
    const { running: old, previous } = this.state;
    const running = { revision: content, entry: root.entry, exportName: root.exportName, methods: candidate.methods };
    const changes = { running, previous: old?.revision === content ? previous : old?.revision, trials: undefined };
    // Until it is known which facts change with the revision, all are counted as its own. A crash before then leaves it
    // that way.
    const cautious = withFacts(assignment, Object.keys(before.all));
    await adopt(candidate, signal, () =>
      this.save({ taken, assignment: cautious, ...changes, ...(settings && { settings }) }),
    );
    if (settings) this.settings.forgetVerdicts();
    this.repair.stop();
    this.started = true;
    this.noteFault(undefined);
    const after = await host.factsFor(name);
    if (this.state.taken === taken) this.trySave({ assignment: withFacts(assignment, ownFactKeys(before, after)) });
  }

  /**
   * A revision and new settings may each need the other. So one that fails with the host's values is tried with the
   * newer ones that its order has, and then comes with the `settings` to take along.
   */
  private async tryRevision(
    attempt: Attempt,
    root: RevisionRoot,
  ): Promise<{ candidate: Candidate; settings?: SettingsState }> {
    const tryWith = (held: HeldValues | undefined): Promise<Candidate> =>
      tryOut(this.host, this.slot, { ...this.unpacked(attempt.content, root, held), addons: root.addons }, attempt);
    try {
      return { candidate: await tryWith(this.settings.held) };
    } catch (error) {
      const { orWith, stop } = attempt;
      const isVerdict = error instanceof UserError && !stop.signal.aborted;
      const settings = isVerdict && orWith && (await this.settings.stateAfter(orWith).catch(ignore));
      if (!settings) throw error;
      const candidate = await tryWith(settings.held).catch((second) =>
        Promise.reject(second instanceof UserError ? error : second),
      );
      return { candidate, settings };
    }
  }

  /** Facts that were the deployment's own stay its own for as long as the host runs it. */
  private assignmentFor({ selectedSince }: Attempt, facts: readonly string[]): Assignment {
    const { assignment: old, running } = this.state;
    const at = Math.max(Date.now(), (old?.at ?? 0) + 1);
    return withFacts({ host: this.host.name(), at, selectedSince, facts: (running && old?.facts) || [] }, facts);
  }

  private drop(): void {
    if (this.record.obstacle || (!this.state.running && !this.attempts.declined.length && !this.partial)) return;
    if (this.state.running)
      log.info(`The deployment ${this.name} is dropped. Its data stays in ${join(this.dir, "data")}`, {
        deployment: this.name,
      });
    this.attempts.declined = [];
    this.settings.drop();
    this.trySave({ running: undefined, previous: undefined });
    this.partial = undefined;
    this.noteFault(undefined);
    this.vacate();
  }

  private vacate(): void {
    this.restarting?.abort(new Interrupted("The deployment has been stopped."));
    this.settings.stop();
    this.started = false;
    this.repair.stop();
    // The slot holds its revision until its process has ended, which may be after the next sweep.
    void this.slot.vacate().then(() => this.sweepLater());
  }

  /** Throws `UserError`, and then changes nothing. */
  private save(changes: DeploymentState): void {
    this.record.save({ ...changes, declined: this.attempts.verdicts });
  }

  /** This is for a change that may be lost with the process, because the server would then order it again. */
  private trySave(changes: DeploymentState): void {
    this.record.trySave({ ...changes, declined: this.attempts.verdicts });
  }

  private noteFault(fault: string | undefined): void {
    this.fault = fault;
    if (fault) setFault(this.dir, `In the deployment ${this.name}: ${fault}`, "warn", this.name);
    else clearFault(this.dir);
  }

  private changed(): void {
    void this.host.report();
    this.sweepLater();
  }

  private sweepLater(): void {
    this.work = this.work.then(() => this.sweep()).catch(ignore);
  }

  private async sweep(): Promise<void> {
    if (this.record.obstacle || this.partial === ANY_CONTENT) return;
    const { running, previous } = this.state;
    const kept = [running?.revision, previous, this.attempts.current?.content, this.partial, ...this.slot.revisions()];
    const folders = new Set(kept.flatMap((content) => (content ? this.folderOf(content) : [])));
    const { disk } = this.host;
    for (const folder of disk.revisionsIn(join(this.dir, "revisions")))
      if (!folders.has(folder)) await disk.removeRevision(folder);
  }
}
