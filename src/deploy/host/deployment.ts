import { existsSync } from "node:fs";
import { join } from "node:path";
import { ignore, kindOf, messageOf, UserError } from "../../base/errors.ts";
import { unlessAborted, within } from "../../base/wait.ts";
import type { CodeRunner, CodeSlot, UnpackedCode } from "../../event/deployed-code.ts";
import type { Route } from "../../event/types.ts";
import { ensureDir } from "../../storage/files.ts";
import { clearFault, setFault } from "../../telemetry/faults.ts";
import { log } from "../../telemetry/log.ts";
import { misfitOf } from "../addons.ts";
import { shortHash } from "../blocks.ts";
import type { Declined, Holding, Order } from "../messages.ts";
import type { RevisionRoot } from "../revision.ts";
import { UPGRADE } from "../statement.ts";
import type { Attempt, Taken } from "./attempts.ts";
import { Attempts, MOST_TRIALS, takenOf } from "./attempts.ts";
import { fromServer, Interrupted } from "./fetch.ts";
import { readStored, writeStored } from "./stored.ts";
import type { HostTrust } from "./trust.ts";
import { removeRevision, revisionsIn, unpackRevision } from "./unpack.ts";

const NO_UPGRADES = "Only a client that was started by `restpipe client` can be upgraded through its pipe.";
const ANY_CONTENT = "*";

/** `state.json`. Replacing it is the one step that takes a host from a revision to the next. */
interface DeploymentState {
  /** It stays when the deployment is dropped. */
  readonly taken?: Taken | undefined;
  readonly running?:
    | (Omit<UnpackedCode, "file" | "dataDir"> & { readonly entry: string; readonly methods: readonly object[] })
    | undefined;
  /** The content that it ran before, which a rollback would need. */
  readonly previous?: string | undefined;
  readonly declined?: readonly Declined[];
  readonly trials?: { readonly sequence: number; readonly count: number } | undefined;
}

/** What a deployment needs of its host. */
export interface HostParts {
  readonly trust: HostTrust;
  readonly runner: CodeRunner;
  /** The pipe that is open now. It stays the same function for as long as that does. */
  server(): Route | undefined;
  /** Tells the server how things stand. Resolves with whether it has heard. */
  report(): Promise<boolean>;
  /** The folders of all the revisions on the host. */
  revisions(): string[];
}

/** One deployment on a host: what it runs, and its attempts at something newer. */
export class HostDeployment {
  private state: DeploymentState = {};
  private readonly slot: CodeSlot;
  private started = false;
  /** Why the revision that it had could not be started. */
  private fault: string | undefined;
  /** Its state is from a newer restpipe, so nothing here may touch it. */
  private foreign: string | undefined;
  private readonly attempts: Attempts;
  /** What an attempt that was interrupted has fetched, for the next to go on from. After a start, that may be any. */
  private partial: string | undefined = ANY_CONTENT;
  /** Attempts and sweeps take turns. */
  private work: Promise<unknown> = Promise.resolve();

  constructor(
    readonly name: string,
    private readonly dir: string,
    private readonly host: HostParts,
  ) {
    this.slot = host.runner.slot(name, () => this.changed());
    try {
      this.state = readStored<DeploymentState>(this.statePath) ?? {};
    } catch (error) {
      if (kindOf(error) === "newer") this.foreign = messageOf(error);
      this.noteFault(messageOf(error));
    }
    this.attempts = new Attempts(name, host.trust, this.state.declined);
  }

  get holding(): Holding {
    const { name, attempts, started, slot } = this;
    const { taken, running } = this.inForce;
    return {
      name,
      sequence: taken?.sequence ?? 0,
      revision: running?.revision ?? null,
      crash: running && (started ? slot.trouble : this.fault),
      busy: attempts.busy,
      declined: attempts.declined,
    };
  }

  /** Runs what it had, for as long as its key is trusted. For the start of the node, and for a reload. */
  review(): void {
    const { running } = this.inForce;
    this.attempts.declined = this.attempts.verdicts;
    if (!running) {
      if (this.state.running)
        this.noteFault(
          `It is not run, because its key ${this.state.taken?.key} is not trusted any more. Deploy it with one that is.`,
        );
      if (this.started) void this.slot.vacate();
      this.started = false;
    } else if (!this.started)
      try {
        this.slot.resume(this.unpacked(running.revision, running), running.methods);
        this.started = true;
        this.noteFault(undefined);
      } catch (error) {
        this.noteFault(messageOf(error));
      }
  }

  obey(order: Order): void {
    const attempt = this.attempts.begin(order, this.inForce.taken, this.name === UPGRADE ? NO_UPGRADES : this.foreign);
    if (attempt) this.work = this.work.then(() => this.pursue(attempt));
    if (order.action === "drop") this.drop();
  }

  stop(): void {
    this.attempts.abort();
  }

  /** A key that is not trusted any more may have been stolen, so neither its code nor its sequence holds. */
  private get inForce(): DeploymentState {
    return this.state.taken && !this.host.trust.last.has(this.state.taken.key) ? {} : this.state;
  }

  private get statePath(): string {
    return join(this.dir, "state.json");
  }

  private folderOf(content: string): string {
    return join(this.dir, "revisions", content.slice(0, 24));
  }

  private unpacked(revision: string, { entry, exportName }: Pick<RevisionRoot, "entry" | "exportName">): UnpackedCode {
    const dataDir = join(this.dir, "data");
    if (!existsSync(dataDir)) ensureDir(dataDir);
    return { file: join(this.folderOf(revision), entry), exportName, revision, dataDir };
  }

  private async pursue(attempt: Attempt): Promise<void> {
    try {
      await this.install(attempt);
      this.attempts.end(attempt);
      this.partial = undefined;
      log.info(`The deployment ${this.name} is on revision ${shortHash(attempt.content)}`);
    } catch (error) {
      const verdict = this.attempts.end(attempt, error);
      this.partial = verdict ? undefined : attempt.content;
      if (attempt.trial || verdict) this.trySave({ trials: undefined });
    }
    this.changed();
  }

  private async install(attempt: Attempt): Promise<void> {
    const { sequence, content, settle, stop } = attempt;
    const { signal } = stop;
    const { host, name } = this;
    const taken = takenOf(attempt);
    const server = host.server();
    signal.throwIfAborted();
    if (!server) throw new Interrupted("There is no pipe.");
    const source = fromServer(server, { name, content }, signal);
    const { root } = await unpackRevision(content, this.folderOf(content), host.revisions(), source, signal);
    signal.throwIfAborted();
    if (this.started && !this.slot.trouble && this.state.running?.revision === content) return this.save({ taken });

    // Both ends know of the trial before any of its code runs, in case that takes the host down.
    const count = this.state.trials?.sequence === sequence ? this.state.trials.count : 0;
    if (count >= MOST_TRIALS) throw new UserError(`The host went down ${count} times while it tried this revision.`);
    attempt.trial = true;
    if (!(await host.report())) throw new Interrupted("The server did not answer.");
    signal.throwIfAborted();
    this.save({ trials: { sequence, count: count + 1 } });
    const candidate = await this.slot.audition(this.unpacked(content, root), signal).catch((error) => {
      // A check may well have failed for want of its pipe.
      if (host.server() !== server) throw new Interrupted("The pipe was lost.");
      throw new UserError([misfitOf(root.addons), this.inBrief(messageOf(error), content)].filter(Boolean).join("\n"));
    });
    try {
      const cause = await unlessAborted(within(settle * 1000, candidate.ended, "").catch(ignore), signal);
      if (cause) throw new UserError(`It did not stay up for ${settle} s: ${cause}.`);
      const { entry, exportName } = root;
      const { running: old, previous } = this.state;
      const running = { revision: content, entry, exportName, methods: candidate.methods };
      candidate.adopt(() =>
        this.save({
          taken,
          running,
          previous: old?.revision === content ? previous : old?.revision,
          trials: undefined,
        }),
      );
    } catch (error) {
      await candidate.discard();
      throw error;
    }
    this.started = true;
    this.noteFault(undefined);
  }

  /** With the files named as in the revision. */
  private inBrief(message: string, content: string): string {
    return message.replaceAll(`${this.folderOf(content)}/`, "");
  }

  private drop(): void {
    if (this.foreign || (!this.state.running && !this.attempts.declined.length && !this.partial)) return;
    if (this.state.running)
      log.info(`The deployment ${this.name} is dropped. Its data stays in ${join(this.dir, "data")}`);
    this.attempts.declined = [];
    this.trySave({ running: undefined, previous: undefined });
    this.started = false;
    this.partial = undefined;
    this.noteFault(undefined);
    void this.slot.vacate();
  }

  /** Throws `UserError`, and then changes nothing. */
  private save(changes: DeploymentState): void {
    const state = { ...this.state, ...changes, declined: this.attempts.verdicts };
    writeStored(this.statePath, state);
    this.state = state;
  }

  /** For what the server would see to again after a restart. */
  private trySave(changes: DeploymentState): void {
    try {
      this.save(changes);
    } catch {
      this.state = { ...this.state, ...changes };
    }
  }

  private noteFault(fault: string | undefined): void {
    this.fault = fault;
    if (fault) setFault(this.dir, `In the deployment ${this.name}: ${fault}`);
    else clearFault(this.dir);
  }

  private changed(): void {
    void this.host.report();
    this.work = this.work.then(() => this.sweep()).catch(ignore);
  }

  private async sweep(): Promise<void> {
    if (this.foreign || this.partial === ANY_CONTENT) return;
    const { running, previous } = this.state;
    const kept = [running?.revision, previous, this.attempts.current?.content, this.partial, ...this.slot.revisions()];
    const folders = new Set(kept.flatMap((content) => (content ? this.folderOf(content) : [])));
    for (const folder of revisionsIn(join(this.dir, "revisions")))
      if (!folders.has(folder)) await removeRevision(folder);
  }
}
