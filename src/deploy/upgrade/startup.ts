import { messageOf, UserError } from "../../base/errors.ts";
import { setFault } from "../../telemetry/faults.ts";
import { log } from "../../telemetry/log.ts";
import { MOST_TRIALS } from "../host/attempts.ts";
import { readDeclined } from "../messages.ts";
import type { StagedBinary, UpgradeRecord, UpgradeTrial } from "./state.ts";
import { isOvertaken } from "./state.ts";

// Which binary runs a client, and when one is given up. `host/handover.ts` starts the processes.

/** An accepted binary that ends this often in a row, each time within `STEADY_MS`, is given up. */
const MOST_CRASHES = 3;
export const STEADY_MS = 60_000;

/** The binary that is deciding. It has an `installed` version if it came through the pipe itself. */
export interface OwnBinary {
  readonly version: string;
  readonly installed: string | undefined;
}

/** This binary stays as the parent of another. */
export interface Watch {
  readonly action: "watch";
  readonly binary: StagedBinary;
  /** The trial as it was before this start was counted. It is `undefined` for a binary that has been accepted. */
  readonly trial: UpgradeTrial | undefined;
  /** How many times in a row the watched binary has ended early. */
  crashes: number;
}

export type StartChoice =
  { readonly action: "run" } | { readonly action: "become"; readonly binary: StagedBinary } | Watch;

function exhaustionOf({ count, endedBy }: UpgradeTrial): string | undefined {
  if (count < MOST_TRIALS) return undefined;
  if (!endedBy) return `The host went down ${count} times while it tried the new binary.`;
  return `The trial was cut short ${count} times, because ${endedBy} called process.exit. Mend the handler, or give it --isolate.`;
}

/** Chooses which binary runs the client at this start. `faultOf` gives the reason if a binary must not be run. */
export async function chooseStart(
  record: UpgradeRecord,
  own: OwnBinary,
  faultOf: (binary: StagedBinary) => Promise<string | undefined>,
): Promise<StartChoice> {
  const { current, trial, starts = 0 } = record.state;
  if (current && !own.installed && !isOvertaken(current, own.version)) {
    const fault = await faultOf(current);
    if (fault) setFault("the upgrade", `restpipe ${own.version} runs in place of ${current.release}. ${fault}`);
    // The earlier ends may have been power cuts, so the binary is given up only if a watcher sees the last one.
    else if (!trial && starts >= MOST_CRASHES - 1)
      return { action: "watch", binary: current, trial: undefined, crashes: MOST_CRASHES - 1 };
    else {
      if (!trial) record.trySave({ starts: starts + 1 });
      return { action: "become", binary: current };
    }
  }
  if (!trial) return { action: "run" };
  try {
    const fault = exhaustionOf(trial) ?? (await faultOf(trial.binary));
    if (fault) throw new UserError(fault);
    record.save({ trial: { ...trial, count: trial.count + 1, endedBy: undefined } });
    return { action: "watch", binary: trial.binary, trial, crashes: 0 };
  } catch (error) {
    record.endTrial(messageOf(error));
    return { action: "run" };
  }
}

/** Whether the watched binary was still on trial when it ended. The record must have been read since. */
export function wasOnTrial({ state }: UpgradeRecord, { trial }: Watch): boolean {
  return !!trial && state.trial?.sequence === trial.sequence;
}

/** The watched binary has failed after `lastedMs`. Returns true if it is to be started again, and false if it is given up. */
export function afterFailure(
  record: UpgradeRecord,
  own: OwnBinary,
  watch: Watch,
  failure: string,
  lastedMs: number,
): boolean {
  const { release } = watch.binary;
  const onTrial = wasOnTrial(record, watch);
  watch.crashes = lastedMs < STEADY_MS ? watch.crashes + 1 : 0;
  if (!onTrial && watch.crashes < MOST_CRASHES) {
    log.error(`restpipe ${release} has ended, and is started again`, { detail: failure });
    return true;
  }
  const cause = `restpipe ${release} failed, and the host is back on ${own.version}. ${failure}`;
  log.error(cause);
  if (onTrial) {
    record.endTrial(cause);
    return false;
  }
  const { previous, taken } = record.state;
  const declined = readDeclined([
    { sequence: taken?.sequence, variant: record.state.current?.content, cause, counts: true },
  ]);
  // A watcher that came through the pipe is itself the previous binary.
  const current = own.installed ? previous : undefined;
  record.trySave({ current, previous: undefined, starts: 0, crash: cause, declined });
  return false;
}
