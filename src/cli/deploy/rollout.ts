import { UsageError, UserError } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import * as kinds from "../../config/kinds.ts";
import { flagOf } from "../../config/table.ts";
import { readTrusted, trusted } from "../../config/trust.ts";
import { shortHash } from "../../deploy/blocks.ts";
import type { DeployRequest } from "../../deploy/hub/operations.ts";
import type { DeployPlan } from "../../deploy/hub/plan.ts";
import type { DeploymentStatus } from "../../deploy/hub/status.ts";
import type { SigningKey } from "../../deploy/keys.ts";
import {
  afterSending,
  chooseKept,
  chooseSequence,
  keptRevisionsOf,
  signedAtOf,
  type Wish,
} from "../../deploy/signer/choice.ts";
import type { SignedEntry, SignerRecord } from "../../deploy/signer/record.ts";
import { kindOfName, signStatement, UPGRADE } from "../../deploy/statement.ts";
import { FOLLOW_TIMEOUT_OPTION } from "../asker.ts";
import type { Input, Option } from "../command.ts";
import { out } from "../output.ts";
import type { Proposal } from "./deploy-plan.ts";
import { downgradesOf, lossesOf, printPlan, unmatched } from "./deploy-plan.ts";
import { commandFor, exitCodeOf, followRollout } from "./deployments.ts";
import { printFiles, warnOfFiles } from "./gathered.ts";
import { CodeSigner, noteFate, signerRecordOf } from "./signer.ts";
import { hubFront, TO } from "./signing.ts";

// What `deploy` and `upgrade` share: from the plan to the last host.

const BATCH = kinds.count(1, LIMITS.deployBatch);
const MAX_FAILURES = kinds.count(0, 1_000_000);
const SETTLE = kinds.seconds(0, LIMITS.settleSeconds);
const REVISION: kinds.Kind<string> = {
  hint: "HASH",
  parse(raw): string {
    const given = String(raw).toLowerCase();
    if (/^[\da-f]{4,64}$/.test(given)) return given;
    throw new kinds.ValueError("expected a revision's hash, or at least its first four digits");
  },
};
const SEQUENCE: kinds.Kind<number> = { ...kinds.count(0, Number.MAX_SAFE_INTEGER), hint: "SEQUENCE" };
const DEFAULTS = { batch: 10, maxFailures: 0, settle: 5 };

export const ROLLOUT_OPTIONS: Record<string, Option> = {
  to: { kind: TO, help: "The hosts that are to run it", defaultText: "as last time" },
  batch: { kind: BATCH, help: "Hosts that try it at once", defaultText: String(DEFAULTS.batch) },
  maxFailures: { kind: MAX_FAILURES, help: "Stop once more than this many have failed", defaultText: "0" },
  settle: {
    kind: SETTLE,
    help: "How long it must stay up on a host before it takes calls",
    defaultText: String(DEFAULTS.settle),
  },
  yes: { kind: kinds.flag, help: "Go ahead though hosts would lose it, or callers a method or a compatible schema" },
  timeout: FOLLOW_TIMEOUT_OPTION,
  rollback: { kind: kinds.flag, help: "Deploy the last good revision again" },
  revision: { kind: REVISION, help: "With no FILE: sign this revision anew, and no other" },
  above: { kind: SEQUENCE, help: "Sign a sequence above this one, which hosts hold though it is far ahead" },
  resume: { kind: kinds.flag, help: "Go on after a stop, with the hosts that have not tried it" },
  trust: { kind: trusted, help: "With no FILE: another key whose revisions this one may sign anew; repeatable" },
};

/** A revision that the server has. Throws `UserError` unless it may be signed anew. */
function keptRevision(plan: DeployPlan, wish: Wish, entries: readonly SignedEntry[]): Proposal {
  const { name, rollback, revision } = wish;
  if (!plan.kept.length)
    throw new UserError(
      `There is no deployment named ${name}.\nTo make it: ${commandFor(name)} FILE --to SELECTOR --sign KEY`,
    );
  const { content, sequence, offers, release, proven } = chooseKept(
    keptRevisionsOf(name, plan, entries),
    wish,
    entries,
  );
  const version = release && (proven ? release : `said by the server to be ${release}`);
  const origin = [version, rollback ? "the last good one" : "signed anew"].filter(Boolean).join(", ");
  const vouched = revision || entries.some((entry) => entry.content === content);
  const caution = vouched
    ? undefined
    : `It was signed at ${signedAtOf(sequence)}. This machine has no record of it, so the server has chosen it. To choose it yourself, add --revision ${shortHash(content)}.`;
  return { content, offers, release, origin, caution, earlierSequence: sequence };
}

/** Follows a rollout, and notes in the signer's record how it ends. Returns the exit code. */
async function followAndNote(
  input: Input,
  name: string,
  record: SignerRecord,
  fleet: readonly string[],
  sequence?: number,
): Promise<number> {
  const status = await followRollout(input, name, sequence);
  noteFate(record, fleet, name, status.sequence, fateOf(status));
  return exitCodeOf(status);
}

function fateOf({ state, hosts }: DeploymentStatus): SignedEntry["fate"] {
  if (state === "stopped") return "stopped";
  const states = new Set(hosts.map((host) => host.state));
  return states.has("current") && !states.has("failed") ? "good" : "sent";
}

async function resume(input: Input, name: string, withFiles: boolean): Promise<number> {
  const stray = [
    "rollback",
    "revision",
    "above",
    "to",
    "batch",
    "maxFailures",
    "settle",
    "dryRun",
    "include",
    "exclude",
  ].find((flag) => flag in input.flags);
  if (stray || withFiles)
    throw new UsageError(
      `--resume goes on as the rollout began, so it takes no ${stray ? `--${flagOf(stray)}` : "file"}. To change it, begin anew.`,
    );
  const front = await hubFront(input);
  await front.ask(`/_/deployments/${name}/resume`, {});
  const { fleet } = await front.ask<Pick<DeployPlan, "fleet">>("/_/scripts");
  return followAndNote(input, name, signerRecordOf(input), fleet);
}

/** Checks the files at once, and returns the slower work of making a revision of them. */
type FromFiles = (key: SigningKey | undefined) => (() => Promise<Proposal>) | Promise<() => Promise<Proposal>>;

/** With no files, it is a revision that the server has. Returns the exit code. */
export async function rollOut(input: Input, name: string, fromFiles: FromFiles | undefined): Promise<number> {
  const [rollback = false, dryRun, yes] = ["rollback", "dryRun", "yes"].map((flag) => input.get(flag, kinds.flag));
  if (input.get("resume", kinds.flag)) return resume(input, name, !!fromFiles);
  if (rollback && fromFiles) throw new UsageError("--rollback takes no file. The server has the earlier revision.");
  const pacing = {
    batch: input.get("batch", BATCH) ?? DEFAULTS.batch,
    maxFailures: input.get("maxFailures", MAX_FAILURES) ?? DEFAULTS.maxFailures,
    settle: input.get("settle", SETTLE) ?? DEFAULTS.settle,
  };
  const asked = input.get("to", TO);
  const revision = input.get("revision", REVISION);
  if (revision && fromFiles) throw new UsageError("--revision takes no file. It names a revision that the server has.");
  const signer = new CodeSigner(input);
  const { key, record } = signer;
  const keys = key && readTrusted([key.publicKey, ...(input.get("trust", trusted) ?? [])]);
  const wish = { name, rollback, revision, keys, above: input.get("above", SEQUENCE) };
  const propose = await fromFiles?.(key);
  const front = await hubFront(input);
  const plan = await front.ask<DeployPlan>(
    `/_/deployments/${name}/plan${asked ? `?to=${encodeURIComponent(asked)}` : ""}`,
  );
  signer.checkFleet(front.address, plan);
  if (asked && plan.to !== asked)
    throw new UserError(`The server has made its plan for ${plan.to}, and not for ${asked}.`);
  if (propose && plan.to === null)
    throw new UsageError(`Missing --to SELECTOR, since there is none to remember. For every host, write --to '*'.`);
  const proposal = propose ? await propose() : keptRevision(plan, wish, record.entriesOf(plan.fleet, name));
  const { built, gathering, content, release } = proposal;
  const request = { to: plan.to as string, ...pacing, rollback };

  printPlan(name, plan, proposal, request, signer.isFirstUse(front.address, plan));
  if (gathering) warnOfFiles(gathering);
  const downgrades = name === UPGRADE ? downgradesOf(plan, proposal) : [];
  const losses = name === UPGRADE ? [...downgrades, ...unmatched(plan)] : lossesOf(name, plan, proposal);
  if (losses.length) out.log(`What would be lost:\n${losses.map((loss) => `  ${loss}`).join("\n")}`);
  out.result({
    name,
    revision: shortHash(content),
    ...request,
    connected: plan.connected,
    absent: plan.absent,
    losses,
  });
  if (dryRun && gathering) printFiles(gathering);
  if (dryRun || !key) return 0;
  if (losses.length && !yes) throw new UserError("Nothing was deployed. To go ahead all the same, add --yes.");

  if (built) await front.upload(built);
  signer.rememberFleet(front.address, plan);
  const { fleet } = plan;
  const { sequence, ignored } = chooseSequence(wish, plan, record.entriesOf(fleet, name));
  if (ignored)
    out.info(
      `The server gives ${plan.sequence} as the last sequence. That is far ahead of this clock, and no key of yours is shown to have signed it, so it is not followed. If hosts then refuse to go back from it, deploy again with --above ${plan.sequence}.`,
    );
  const older = (name === UPGRADE && (downgrades.length > 0 || rollback)) || undefined;
  // It is noted first, since the server may keep a statement whatever it answers.
  const entry = { sequence, content, release, fate: "signed" } as const;
  record.change(fleet, name, (entries) => [...entries, entry]);
  const signed = signStatement({ kind: kindOfName(name), fleet, name, content, sequence, older }, key);
  await front.ask(`/_/deployments/${name}`, { signed, ...request } satisfies DeployRequest);
  record.change(fleet, name, (entries) =>
    afterSending(entries, entry, rollback ? proposal.earlierSequence : undefined),
  );
  return followAndNote(input, name, record, fleet, sequence);
}
