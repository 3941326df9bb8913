import { messageOf, UserError } from "../../base/errors.ts";
import { unlessAborted } from "../../base/wait.ts";
import type { Candidate, CodeSlot, UnpackedCode } from "../../event/deployed-code.ts";
import { misfitOf } from "../addons.ts";
import type { Addon } from "../revision.ts";
import { type Attempt, MOST_TRIALS } from "./attempts.ts";
import { Interrupted } from "./fetch.ts";
import type { HostParts } from "./parts.ts";

// The steps by which a host tries something new.

const TURN_MS = 100;

/** How often a host has begun the trial of one statement. */
export interface TrialCount {
  readonly sequence: number;
  readonly count: number;
}

/**
 * Waits while the node itself is on trial. If two were tried together, either
 * could be blamed for the other's failure.
 */
export async function awaitTurn(host: HostParts, { stop: { signal } }: Attempt): Promise<void> {
  while (host.nodeIsOnTrial() && !signal.aborted) await Bun.sleep(TURN_MS);
  signal.throwIfAborted();
}

/** The server records a trial before any of it runs, in case it takes the host down. Throws. */
export async function announceTrial(host: HostParts, attempt: Attempt): Promise<void> {
  // Nothing may come between the last look and the mark, or two trials of the node could begin together.
  while (host.nodeIsOnTrial()) await awaitTurn(host, attempt);
  attempt.trial = true;
  if (!(await host.report())) throw new Interrupted("The server did not answer.");
  attempt.stop.signal.throwIfAborted();
}

/** Returns the count for the host to record. Throws `UserError` if it has gone down too often with this attempt. */
export function nextTrial({ sequence }: Attempt, before: TrialCount | undefined, what: string): TrialCount {
  const count = before?.sequence === sequence ? before.count : 0;
  if (count >= MOST_TRIALS) throw new UserError(`The host went down ${count} times while it tried ${what}.`);
  return { sequence, count: count + 1 };
}

/** Resolves with the code's process once it has loaded, passed its check and settled. Throws the cause. */
export async function tryOut(
  host: HostParts,
  slot: CodeSlot,
  code: UnpackedCode & { readonly addons?: readonly Addon[] },
  { settle, stop }: Pick<Attempt, "settle" | "stop">,
): Promise<Candidate> {
  const server = host.server();
  if (!server) throw new Interrupted("There is no pipe.");
  // If the pipe was lost meanwhile, a failure is no verdict, since a hook may well have failed for want of its pipe.
  // Otherwise its paths are shortened, so that files are named as they are in the revision.
  const verdict = (cause: string): Error =>
    host.server() === server
      ? new UserError(cause.replaceAll(`${code.folder}/`, ""))
      : new Interrupted("The pipe was lost.");
  const candidate = await slot.audition(code, stop.signal).catch((error) => {
    throw verdict([misfitOf(code.addons ?? []), messageOf(error)].filter(Boolean).join("\n"));
  });
  try {
    const cause = await unlessAborted(candidate.settle(settle), stop.signal);
    if (cause) throw verdict(cause);
    return candidate;
  } catch (error) {
    await candidate.discard();
    throw error;
  }
}

/** Puts a candidate in service, unless its attempt is over or `commit` throws. Then it is discarded, and this throws. */
export async function adopt(candidate: Candidate, signal: AbortSignal, commit: () => void): Promise<void> {
  try {
    signal.throwIfAborted();
    candidate.adopt(commit);
  } catch (error) {
    await candidate.discard();
    throw error;
  }
}
