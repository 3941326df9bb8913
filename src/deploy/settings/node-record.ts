import { join } from "node:path";
import { messageOf, UserError } from "../../base/errors.ts";
import { HeldState } from "../../storage/held-state.ts";
import type { FileAccess } from "../../storage/state-file.ts";
import { NODE_SETTINGS_FILE } from "../folders.ts";
import { MOST_TRIALS, type Taken } from "../host/attempts.ts";
import type { HeldValues } from "../host/held-values.ts";
import { type Declined, readDeclined } from "../messages.ts";

export interface SettingsTrial {
  readonly taken: Taken;
  readonly held: HeldValues;
  readonly settle: number;
  readonly excused: readonly string[];
  /** How often the node has been started for this trial. */
  readonly count: number;
}

/** `restpipe.client.settings.json`. */
interface NodeSettingsState {
  readonly taken?: Taken | undefined;
  /** The values that the node has proved, and starts with. */
  readonly held?: HeldValues | undefined;
  readonly trial?: SettingsTrial | undefined;
  readonly declined?: readonly Declined[];
}

/** The record of what the fleet has set on a client. */
export class NodeSettingsRecord extends HeldState<NodeSettingsState> {
  constructor(stateDir: string, files?: FileAccess) {
    super(join(stateDir, NODE_SETTINGS_FILE), files);
  }

  /** Counts one more start for the trial, and returns the trial as it was. Returns nothing if none is to be started. */
  countStart(): SettingsTrial | undefined {
    const { trial } = this.state;
    if (!trial) return undefined;
    try {
      if (trial.count >= MOST_TRIALS)
        throw new UserError(`The host went down ${trial.count} times while it tried these settings.`);
      this.save({ trial: { ...trial, count: trial.count + 1 } });
      return trial;
    } catch (error) {
      this.endTrial(messageOf(error));
      return undefined;
    }
  }

  /** Ends the trial, if there is one. If a cause is given, it is recorded as the verdict against the values. */
  endTrial(cause: string | undefined): void {
    const { trial, declined = [] } = this.state;
    if (!trial) return;
    const { sequence } = trial.taken;
    const verdict = cause ? [{ sequence, cause, counts: true, variant: trial.held.digest }] : [];
    const others = declined.filter((each) => each.sequence !== sequence);
    this.trySave({ trial: undefined, declined: readDeclined([...verdict, ...others]) });
  }
}
