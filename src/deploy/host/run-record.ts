import { existsSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { kindOf, messageOf, UserError } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { isoTime } from "../../base/time.ts";
import { refusal } from "../../event/failure.ts";
import type { Reply } from "../../event/types.ts";
import { copyPathOf, createEmptyFile, PRIVATE } from "../../storage/files.ts";
import { StateFile } from "../../storage/state-file.ts";
import { log } from "../../telemetry/log.ts";
import type { RunStatement } from "../statement.ts";

/** Once the record has this many runs, those that have expired are forgotten. */
const FORGET_AT = 200;
/** A file's time comes from a coarser clock than a statement's. */
const CLOCK_STEP_MS = 10;

/** `runs.json`. */
interface StartedRuns {
  /** Whatever the clock says later, a run that expires by this time may be one that was forgotten. */
  readonly forgottenUntil: number;
  /** The record was lost at this time, so a run that was signed by then may have been in it. */
  readonly lostAt?: number | undefined;
  readonly started: readonly (readonly [id: string, expires: number])[];
}

const NONE: StartedRuns = { forgottenUntil: 0, started: [] };

/** The runs that a host has started, so that it starts none twice. */
export class RunRecord {
  private readonly file: StateFile<StartedRuns>;
  /** An empty file beside the folder, which shows that there was a record even if the whole folder is lost. */
  private readonly markPath: string;
  private runs = NONE;
  /** The reason why nothing here may touch the record, if it is from a newer restpipe. */
  private foreign: string | undefined;

  /** It writes the file at once, since a disk that is full later would have no room for it. */
  constructor(dir: string) {
    this.file = new StateFile(join(dir, "runs.json"));
    this.markPath = `${dir}.started`;
    try {
      const stored = this.file.open();
      this.runs = stored ? { ...NONE, ...stored } : this.afterLoss();
    } catch (error) {
      if (kindOf(error) === "newer") this.foreign = messageOf(error);
      else this.runs = this.afterLoss();
    }
    try {
      if (!this.foreign && !this.runs.started.length) this.file.write(this.runs);
    } catch (error) {
      log.debug(`Cannot set room aside for the record of scripts: ${messageOf(error)}`);
    }
  }

  refusalOf({ id, expires, signedAt }: RunStatement): Reply | undefined {
    const { forgottenUntil, lostAt, started } = this.runs;
    if (started.some(([known]) => known === id))
      return refusal("Conflict", "This run has been started on this host before, and is not started again.", "unknown");
    if (lostAt && (signedAt ?? expires - LIMITS.deferSeconds * 1000) <= lostAt)
      return refusal(
        "Gone",
        `This host lost its record of scripts at ${isoTime(lostAt)}, and this run may be from before that. Run it anew, with restpipe 1.2.0 or later.`,
        "unknown",
      );
    const late = `This run expired at ${isoTime(expires)}, and this host's clock says ${isoTime(Date.now())}.`;
    if (expires <= forgottenUntil) return refusal("Gone", late, "unknown");
    return expires <= Date.now() ? refusal("Gone", late) : undefined;
  }

  /** Records that a run has started. The record is on the disk when this returns. Throws `UserError`. */
  remember({ id, expires }: RunStatement): void {
    if (this.foreign) throw new UserError(this.foreign, "newer");
    const { forgottenUntil, lostAt, started } = this.runs;
    // Only the runs that expire earliest are forgotten, so that a clock that is ahead for a while does not shut out the
    // runs that follow.
    const sorted = started.toSorted((a, b) => a[1] - b[1]);
    const over = sorted.slice(0, Math.max(0, sorted.length - FORGET_AT)).filter(([, at]) => at <= Date.now());
    if (sorted.length - over.length >= LIMITS.rememberedRuns)
      throw new UserError(`This host has had ${LIMITS.rememberedRuns} runs that have not expired yet.`);
    const runs: StartedRuns = {
      forgottenUntil: Math.max(forgottenUntil, over.at(-1)?.[1] ?? 0),
      lostAt,
      started: [...sorted.slice(over.length), [id, expires]],
    };
    this.file.write(runs);
    this.runs = runs;
    try {
      createEmptyFile(this.markPath, PRIVATE);
    } catch {
      // The record itself has the run, and the next run tries again to create the mark.
    }
  }

  /**
   * Returns the record to use when the real one is missing or damaged. No run can have started since the last change to
   * what is left of it. A host with no trace of a record has never had one.
   */
  private afterLoss(): StartedRuns {
    const { path } = this.file;
    const traces = [path, copyPathOf(path), dirname(path)].filter(existsSync);
    if (!traces.length && !existsSync(this.markPath)) return NONE;
    const changes = traces.length ? traces.map((each) => statSync(each).mtimeMs) : [Date.now()];
    const lostAt = Math.ceil(Math.max(...changes)) + CLOCK_STEP_MS;
    log.warn(`${path} is damaged or missing, so no script that was signed before ${isoTime(lostAt)} is started`);
    return { ...NONE, lostAt };
  }
}
