import { existsSync, realpathSync, statSync } from "node:fs";
import { join } from "node:path";
import { ancestorsOf } from "../../base/paths.ts";
import { HeldState } from "../../storage/held-state.ts";
import type { FileAccess } from "../../storage/state-file.ts";
import { UPGRADE_FOLDER } from "../folders.ts";
import type { Taken } from "../host/attempts.ts";
import type { Declined } from "../messages.ts";
import { readDeclined } from "../messages.ts";
import type { Signed } from "../statement.ts";
import { compareVersions } from "./platform.ts";

// An installed restpipe of any age reads `upgrade/state.json` to find a later binary, so that file's format can only
// gain fields.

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
  /** How often the binary has been started for this trial. */
  readonly count: number;
  /** The stored formats of the version that ran before the trial. */
  readonly formats: Formats;
  /** The handlers that were not running before the trial, and so are not held against the new binary. */
  readonly excused: readonly string[];
  /** The method, or the place in the handler, that ended the node during the trial. */
  readonly endedBy?: string | undefined;
}

/** A trial has failed because handlers did not stay up. If they fail under the old binary too, it is not the new one's fault. */
export interface UpgradeDoubt {
  readonly trial: UpgradeTrial;
  readonly handlers: readonly string[];
  readonly observeMs: number;
}

/** `upgrade/state.json`. */
export interface UpgradeState {
  readonly taken?: Taken | undefined;
  /** The content of `taken`, for as long as the server wants this host to have it. */
  readonly held?: string | undefined;
  /**
   * Set in place of `held` if the host had nothing to fetch, because its own version was as new. That holds only until
   * an older package is put back, whereas 1.1.0 would take a `held` with no binary to mean that it holds for good.
   */
  readonly needless?: { readonly content: string; readonly release: string } | undefined;
  readonly doubt?: UpgradeDoubt | undefined;
  /** What the installed binary hands over to. */
  readonly current?: StagedBinary | undefined;
  /** The binary before `current`, for as long as it may have to take over again. */
  readonly previous?: StagedBinary | undefined;
  readonly trial?: UpgradeTrial | undefined;
  /** How many hand-overs to `current` in a row have ended within a minute, other than by a stop or by the handler. */
  readonly starts?: number;
  /** Why `taken` was given up after it had been accepted. */
  readonly crash?: string | undefined;
  readonly declined?: readonly Declined[];
}

/** The record of a client's upgrade. */
export class UpgradeRecord extends HeldState<UpgradeState> {
  readonly dir: string;

  constructor(stateDir: string, files?: FileAccess) {
    super(join(stateDir, UPGRADE_FOLDER, "state.json"), files);
    this.dir = join(stateDir, UPGRADE_FOLDER);
  }

  /** Ends the trial. If a cause is given, it is recorded as the verdict against the binary. */
  endTrial(cause: string | undefined): void {
    const { trial, declined = [] } = this.state;
    const verdict =
      trial && cause ? [{ sequence: trial.sequence, variant: trial.binary.content, cause, counts: true }] : [];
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

/**
 * Returns the first path on the way to this one that a user other than root could write. Root must not run what another
 * user could have written.
 */
export function writableByOthers(path: string): string | undefined {
  if (process.geteuid?.() !== 0) return undefined;
  const existing = ancestorsOf(path).filter(existsSync);
  return [...existing, ...ancestorsOf(realpathSync(existing[0] ?? "/"))].find((each) => {
    const { uid, mode } = statSync(each);
    // In a sticky directory, others cannot replace what is root's.
    return uid !== 0 || (mode & 0o022 && !(mode & 0o1000));
  });
}
