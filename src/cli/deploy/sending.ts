import { UsageError } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import * as kinds from "../../config/kinds.ts";
import { flagOf } from "../../config/table.ts";
import type { RolloutRequest } from "../../deploy/hub/new-rollout.ts";
import type { SignerPlan } from "../../deploy/hub/plan.ts";
import type { DeploymentStatus } from "../../deploy/hub/status.ts";
import { afterSending, chooseSequence, type Wish } from "../../deploy/signer/choice.ts";
import type { SignedEntry, SignerRecord } from "../../deploy/signer/record.ts";
import { FOLLOW_TIMEOUT_OPTION } from "../asker.ts";
import type { Input, Option } from "../command.ts";
import { FRONT_OPTIONS } from "../local-front.ts";
import { out } from "../output.ts";
import { exitCodeOf, type Focus, followRollout } from "./deployments.ts";
import { type CodeSigner, noteFate, signerRecordOf } from "./signer.ts";
import { type HubFront, hubFront } from "./signing.ts";

// What every command that begins a rollout shares: its pace, its sequence, and following it to the last host.

export const BATCH = kinds.count(1, LIMITS.deployBatch);
export const MAX_FAILURES = kinds.count(0, 1_000_000);
export const SETTLE = kinds.seconds(0, LIMITS.settleSeconds);
export const SEQUENCE: kinds.Kind<number> = { ...kinds.count(0, Number.MAX_SAFE_INTEGER), hint: "SEQUENCE" };
const DEFAULTS = { batch: 10, maxFailures: 0, settle: 5 };

export type Pacing = Pick<RolloutRequest, "batch" | "maxFailures" | "settle">;

export const PACING_OPTIONS = {
  batch: { kind: BATCH, help: "Hosts that try it at once", defaultText: String(DEFAULTS.batch) },
  maxFailures: { kind: MAX_FAILURES, help: "Stop once more than this many have failed", defaultText: "0" },
  settle: {
    kind: SETTLE,
    help: "How long it must stay up on a host before it takes calls",
    defaultText: String(DEFAULTS.settle),
  },
  timeout: FOLLOW_TIMEOUT_OPTION,
  above: { kind: SEQUENCE, help: "Sign a sequence above this one, which hosts hold though it is far ahead" },
  resume: { kind: kinds.flag, help: "Go on after a stop, with the hosts that have not tried it" },
} satisfies Record<string, Option>;

export function pacingIn(input: Input): Pacing {
  return {
    batch: input.get("batch", BATCH) ?? DEFAULTS.batch,
    maxFailures: input.get("maxFailures", MAX_FAILURES) ?? DEFAULTS.maxFailures,
    settle: input.get("settle", SETTLE) ?? DEFAULTS.settle,
  };
}

export function printPacing({ batch, maxFailures, settle }: Pacing): void {
  out.log(
    `${batch} at a time, each to stay up for ${settle} s. It stops ${maxFailures ? `after more than ${maxFailures} failure(s)` : "at the first failure"}.`,
  );
}

export function printLosses(losses: readonly string[]): void {
  if (losses.length) out.log(`What would be lost:\n${losses.map((loss) => `  ${loss}`).join("\n")}`);
}

/** What is about to be signed. In a rollback, `earlierSequence` is the one that it had before. */
export interface Sending extends Pick<SignedEntry, "content" | "release" | "tracks" | "marks"> {
  /** The track to follow. */
  readonly focus?: Focus;
  readonly earlierSequence?: number | undefined;
  /** Signs it with this sequence, and gives it to the server. */
  send(sequence: number): Promise<unknown>;
}

/** Chooses the sequence, has it sent, and follows its rollout. Returns the exit code. */
export async function sendAndFollow(
  input: Input,
  { front, signer, plan, wish }: { front: HubFront; signer: CodeSigner; plan: SignerPlan; wish: Wish },
  { content, release, tracks, marks, focus, earlierSequence, send }: Sending,
): Promise<number> {
  const { record } = signer;
  const { fleet } = plan;
  const { name } = wish;
  signer.rememberFleet(front.address, plan);
  const { sequence, ignored } = chooseSequence(wish, plan, record.entriesOf(fleet, name));
  if (ignored)
    out.info(
      `The server gives ${plan.sequence} as the last sequence. That is far ahead of this clock, and no key of yours is shown to have signed it, so it is not followed. If hosts then refuse to go back from it, deploy again with --above ${plan.sequence}.`,
    );
  // It is noted first, since the server may keep a statement whatever it answers.
  const entry = { sequence, content, release, tracks, marks, fate: "signed" } as const;
  record.change(fleet, name, (entries) => [...entries, entry]);
  await send(sequence);
  record.change(fleet, name, (entries) => afterSending(entries, entry, wish.rollback ? earlierSequence : undefined));
  return followAndNote(input, name, record, fleet, { sequence, focus });
}

/** Follows a rollout, and notes in the signer's record how it ends. Returns the exit code. */
async function followAndNote(
  input: Input,
  name: string,
  record: SignerRecord,
  fleet: readonly string[],
  { sequence, focus }: { sequence?: number; focus?: Focus | undefined } = {},
): Promise<number> {
  const status = await followRollout(input, name, sequence, focus);
  // The record is of the stable revision, on which a canary or a pin has no bearing.
  if (typeof focus !== "object") noteFate(record, fleet, name, status.sequence, fateOf(status));
  return exitCodeOf(status);
}

function fateOf({ state, hosts }: DeploymentStatus): SignedEntry["fate"] {
  if (state === "stopped") return "stopped";
  const states = new Set(hosts.map((host) => host.state));
  return states.has("current") && !states.has("failed") ? "good" : "sent";
}

/** The flags that only say where the server is, who signs, or how to follow. */
const NEUTRAL = ["resume", "yes", "timeout", "json", "sign", "fleet", "trust", ...Object.keys(FRONT_OPTIONS)];

/** `given` names what the command was given beside its flags, if anything. */
export async function resume(input: Input, name: string, given: string | undefined): Promise<number> {
  const stray = Object.keys(input.flags).find((flag) => !NEUTRAL.includes(flag));
  if (stray || given)
    throw new UsageError(
      `--resume goes on as the rollout began, so it takes no ${stray ? `--${flagOf(stray)}` : given}. To change it, begin anew.`,
    );
  const front = await hubFront(input);
  await front.ask(`/_/deployments/${name}/resume`, {});
  const { fleet } = await front.ask<Pick<SignerPlan, "fleet">>("/_/scripts");
  return followAndNote(input, name, signerRecordOf(input), fleet);
}
