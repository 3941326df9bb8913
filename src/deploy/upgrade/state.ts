import { existsSync, realpathSync, statSync } from "node:fs";
import { join } from "node:path";
import { kindOf, messageOf } from "../../base/errors.ts";
import { ancestorsOf } from "../../base/paths.ts";
import { UPGRADE_FOLDER } from "../folders.ts";
import type { Taken } from "../host/attempts.ts";
import { readStored, writeStored } from "../host/stored.ts";
import type { Declined } from "../messages.ts";
import { readDeclined } from "../messages.ts";
import type { Signed } from "../statement.ts";
import { compareVersions } from "./platform.ts";

// An installed restpipe of any age reads this file to find a later one, so its format can only gain fields.

/** A binary that has come through the pipe. */
export interface StagedBinary {
  readonly signed: Signed;
  readonly content: string;
  readonly platform: string;
  readonly release: string;
  /** The version that was installed when it came. */
  readonly installed: string;
}

/** The version of each stored format that a restpipe writes. */
export type Formats = Readonly<Record<string, number>>;

export interface UpgradeTrial {
  readonly binary: StagedBinary;
  readonly sequence: number;
  readonly settle: number;
  /** How often it has been started. */
  readonly count: number;
  /** Those of the version before it. */
  readonly formats: Formats;
  /** The handlers that were not running before, and so are not held against it. */
  readonly excused: readonly string[];
}

/** `upgrade/state.json`. */
export interface UpgradeState {
  readonly taken?: Taken | undefined;
  /** The content of that, while the server wants this host to have it. */
  readonly held?: string | undefined;
  /** What the installed binary hands over to. */
  readonly current?: StagedBinary | undefined;
  /** The one before, for as long as it may have to take over again. */
  readonly previous?: StagedBinary | undefined;
  readonly trial?: UpgradeTrial | undefined;
  /** Hand-overs to `current` in a row that it did not outlive by much. */
  readonly starts?: number;
  /** Why `taken` was given up after it had been accepted. */
  readonly crash?: string | undefined;
  readonly declined?: readonly Declined[];
}

/** The record of a client's upgrade. When the disk takes no writes, this process still goes by what it would have written. */
export class UpgradeRecord {
  state: UpgradeState = {};
  /** Why it cannot be read, and so is left alone. */
  obstacle: string | undefined;
  readonly dir: string;

  constructor(stateDir: string) {
    this.dir = join(stateDir, UPGRADE_FOLDER);
    this.read();
  }

  /** Another process may have written it. */
  read(): void {
    try {
      this.state = readStored<UpgradeState>(join(this.dir, "state.json")) ?? {};
    } catch (error) {
      this.state = {};
      if (kindOf(error) === "newer") this.obstacle = messageOf(error);
    }
  }

  /** Throws `UserError`, and then changes nothing. */
  save(changes: UpgradeState): void {
    const state = { ...this.state, ...changes };
    writeStored(join(this.dir, "state.json"), state);
    this.state = state;
  }

  trySave(changes: UpgradeState): void {
    try {
      this.save(changes);
    } catch {
      this.state = { ...this.state, ...changes };
    }
  }

  /** Ends the trial. With a cause, that is the verdict. */
  endTrial(cause: string | undefined): void {
    const { trial, declined = [] } = this.state;
    const verdict = trial && cause ? [{ sequence: trial.sequence, cause, counts: true }] : [];
    this.trySave({ trial: undefined, declined: readDeclined([...verdict, ...declined]) });
  }

  get binaries(): string {
    return join(this.dir, "binaries");
  }

  folderOf(content: string): string {
    return join(this.binaries, content.slice(0, 24));
  }

  pathOf({ content, platform }: Pick<StagedBinary, "content" | "platform">): string {
    return join(this.folderOf(content), platform);
  }
}

/** Whether a package has since installed a version that is as new, which then wins. */
export function isOvertaken({ release, installed }: StagedBinary, installedNow: string): boolean {
  return installedNow !== installed && (compareVersions(installedNow, release) ?? 0) >= 0;
}

/** Root must not run what another user could have written. Returns the first path on the way that one could. */
export function writableByOthers(path: string): string | undefined {
  if (process.geteuid?.() !== 0) return undefined;
  const existing = ancestorsOf(path).filter(existsSync);
  return [...existing, ...ancestorsOf(realpathSync(existing[0] ?? "/"))].find((each) => {
    const { uid, mode } = statSync(each);
    // In a sticky directory, others cannot replace what is root's.
    return uid !== 0 || (mode & 0o022 && !(mode & 0o1000));
  });
}
