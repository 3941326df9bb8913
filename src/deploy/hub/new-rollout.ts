import { LIMITS } from "../../base/limits.ts";
import { pause } from "../../base/slices.ts";
import { Refused } from "../../event/failure.ts";
import type { DeployStatement, Signed } from "../statement.ts";
import { CLOCK_SLACK_MS, kindOfName, nextSequence, openStatement } from "../statement.ts";
import type { Lane } from "./lane.ts";
import { type DeploymentRecord, type Issued, isStanding, type RolloutState } from "./records.ts";
import { numberIn } from "./requests.ts";
import { goodRevisionsOf } from "./rollout.ts";
import { isComplete } from "./status.ts";

// What every new statement goes through on a server, whether it is for code or for settings. Each may throw `Refused`.

export interface RolloutRequest {
  readonly signed: Signed;
  readonly batch: number;
  readonly maxFailures: number;
  readonly settle: number;
  /** In a rollback, the revision that is replaced does not count as good. */
  readonly rollback?: boolean;
}

export function statementIn(signed: Signed, name: string): DeployStatement {
  const statement = openStatement(signed, kindOfName(name));
  if (statement.name !== name) throw new Refused("BadRequest", `The statement is for ${statement.name}, not ${name}.`);
  try {
    nextSequence(statement.sequence);
  } catch {
    // No signer could go above it.
    throw new Refused("BadRequest", "The statement's sequence is too high.");
  }
  return statement;
}

/** The part of a record that starts anew with each statement. */
export function freshRollout(request: RolloutRequest, { sequence, content }: DeployStatement): RolloutState {
  const { text, key, signature } = request.signed;
  return {
    since: undefined,
    newest: { signed: { text, key, signature }, sequence, content },
    batch: Math.floor(numberIn(request.batch, "batch", 1, LIMITS.deployBatch)),
    maxFailures: Math.floor(numberIn(request.maxFailures, "maxFailures", 0, 1_000_000)),
    settle: numberIn(request.settle, "settle", 0, LIMITS.settleSeconds),
    deployedAt: Date.now(),
    trying: [],
    failures: 0,
    excused: [],
    completed: false,
    stopped: false,
  };
}

/**
 * Says whether a statement is too late for a record. A server trusts no key, so one that has signed a sequence far in
 * the future must not be able to shut out the others.
 */
export function isOvertakenBy(old: DeploymentRecord | undefined, { signed, sequence }: Issued): boolean {
  if (!old || old.sequence < sequence) return false;
  return old.sequence <= Date.now() + CLOCK_SLACK_MS || (old.newest?.signed ?? old.removed)?.key === signed.key;
}

/**
 * Works out the good revisions of a lane that is about to be replaced, latest first. `target` is the content of a
 * rollback. Returns a function that gives them for the record that is then replaced, which another may have overtaken.
 */
export async function goodRevisionsBefore(
  lane: Lane | undefined,
  connected: ReadonlySet<string>,
  target: string | undefined,
): Promise<(old: DeploymentRecord | undefined) => readonly Issued[]> {
  const isOver = !!lane && !target && (await isComplete(lane.record, lane.fleet, connected));
  await pause();
  const good = lane && !target && goodRevisionsOf(lane.record, lane.record.completed || isOver, lane.fleet);
  return (old) => {
    if (!isStanding(old)) return [];
    if (good && old.sequence === lane.record.sequence) return good;
    const place = old.earlier.findIndex(({ content }) => content === target);
    return old.earlier.slice(Math.max(0, place));
  };
}
