import { UsageError, UserError } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import * as kinds from "../config/kinds.ts";
import { flagOf } from "../config/table.ts";
import { readTrusted, trusted } from "../config/trust.ts";
import { shortHash } from "../deploy/blocks.ts";
import type { DeployRequest } from "../deploy/hub/operations.ts";
import type { DeployPlan } from "../deploy/hub/plan.ts";
import type { SigningKey } from "../deploy/keys.ts";
import { kindOfName, nextSequence, openStatement, signStatement, UPGRADE } from "../deploy/statement.ts";
import { FOLLOW_TIMEOUT_OPTION } from "./asker.ts";
import type { Input, Option } from "./command.ts";
import type { Proposal } from "./deploy-plan.ts";
import { downgradesOf, lossesOf, printPlan, unmatched } from "./deploy-plan.ts";
import { commandFor, followRollout } from "./deployments.ts";
import { out } from "./output.ts";
import { hubFront, printFiles, signingKeyOf, TO, warnOfLeftOut } from "./signing.ts";

// What `deploy` and `upgrade` share: from the plan to the last host.

const BATCH = kinds.count(1, LIMITS.deployBatch);
const MAX_FAILURES = kinds.count(0, 1_000_000);
const SETTLE = kinds.seconds(0, LIMITS.settleSeconds);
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
  resume: { kind: kinds.flag, help: "Go on after a stop, with the hosts that have not tried it" },
  trust: { kind: trusted, help: "With no FILE: another key whose revisions this one may sign anew; repeatable" },
};

/**
 * The newest revision, or the good one before it. The server names it, so it is signed anew only if a key that the signer
 * trusts has signed it before, for this deployment.
 */
function keptRevision(
  name: string,
  plan: DeployPlan,
  rollback: boolean,
  keys: ReadonlySet<string> | undefined,
): Proposal {
  const kept = plan.kept.map((each) => ({ ...each, statement: openStatement(each.signed, kindOfName(name)) }));
  const [newest] = kept;
  if (!newest)
    throw new UserError(
      `There is no deployment named ${name}.\nTo make it: ${commandFor(name)} FILE --to SELECTOR --sign KEY`,
    );
  const chosen = rollback ? kept.find(({ statement }) => statement.content !== newest.statement.content) : newest;
  if (!chosen)
    throw new UserError(
      `${name} has no earlier good revision to go back to. \`restpipe undeploy ${name}\` removes it.`,
    );
  const { statement, signed, offers, release } = chosen;
  if (statement.name !== name || !statement.fleet.some((each) => plan.fleet.includes(each)))
    throw new UserError(
      `The server gave a statement that was signed for another deployment or fleet. Deploy ${name} from its files.`,
    );
  if (keys && !keys.has(signed.key))
    throw new UserError(
      `The revision ${shortHash(statement.content)} was signed with another key, ${signed.key}, so this one cannot vouch for it.\nIf that key is one of yours, add --trust and that key, from your own records. Or deploy it from its files.`,
    );
  return {
    content: statement.content,
    offers,
    release,
    origin: `${release ? `${release}, ` : ""}${rollback ? "the last good one" : "signed anew"}`,
  };
}

async function resume(input: Input, name: string, withFiles: boolean): Promise<number> {
  const stray = ["rollback", "to", "batch", "maxFailures", "settle", "dryRun", "include", "exclude"].find(
    (flag) => flag in input.flags,
  );
  if (stray || withFiles)
    throw new UsageError(
      `--resume goes on as the rollout began, so it takes no ${stray ? `--${flagOf(stray)}` : "file"}. To change it, begin anew.`,
    );
  await (await hubFront(input)).ask(`/_/deployments/${name}/resume`, {});
  return followRollout(input, name, undefined);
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
  const [asked, key] = [input.get("to", TO), signingKeyOf(input)];
  const keys = key && readTrusted([key.publicKey, ...(input.get("trust", trusted) ?? [])]);
  const propose = await fromFiles?.(key);
  const front = await hubFront(input);
  const plan = await front.ask<DeployPlan>(
    `/_/deployments/${name}/plan${asked ? `?to=${encodeURIComponent(asked)}` : ""}`,
  );
  if (propose && plan.to === null)
    throw new UsageError(`Missing --to SELECTOR, since there is none to remember. For every host, write --to '*'.`);
  const proposal = propose ? await propose() : keptRevision(name, plan, rollback, keys);
  const { built, gathering, content } = proposal;
  const request = { to: plan.to as string, ...pacing, rollback };

  printPlan(name, plan, proposal, request);
  if (gathering) warnOfLeftOut(gathering);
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
  const [sequence, older] = [
    nextSequence(plan.sequence),
    (name === UPGRADE && (downgrades.length > 0 || rollback)) || undefined,
  ];
  const signed = signStatement({ kind: kindOfName(name), fleet: plan.fleet, name, content, sequence, older }, key);
  await front.ask(`/_/deployments/${name}`, { signed, ...request } satisfies DeployRequest);
  return followRollout(input, name, sequence);
}
