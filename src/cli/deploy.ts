import { offersOfRevision } from "../app/rehearsal.ts";
import { messageOf, UsageError, UserError } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import * as kinds from "../config/kinds.ts";
import { flagOf } from "../config/table.ts";
import { readTrusted, trusted } from "../config/trust.ts";
import { shortHash } from "../deploy/blocks.ts";
import type { BuiltRevision } from "../deploy/gather/build.ts";
import type { DeployPlan, DeployRequest } from "../deploy/hub/operations.ts";
import { nextSequence, openStatement, signStatement } from "../deploy/statement.ts";
import type { Command, Input } from "./command.ts";
import type { Proposal } from "./deploy-plan.ts";
import { lossesOf, printPlan } from "./deploy-plan.ts";
import { deploymentNameIn, followRollout } from "./deployments.ts";
import { FRONT_OPTIONS } from "./local-front.ts";
import { out } from "./output.ts";
import {
  gatherFor,
  hubFront,
  printFiles,
  SIGNING_OPTIONS,
  signingKeyOf,
  summaryOfFiles,
  TO,
  warnOfLeftOut,
} from "./signing.ts";

const BATCH = kinds.count(1, LIMITS.deployBatch);
const MAX_FAILURES = kinds.count(0, 1_000_000);
const SETTLE = kinds.seconds(0, LIMITS.settleSeconds);
const DEFAULTS = { batch: 10, maxFailures: 0, settle: 5 };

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
  const kept = plan.kept.map((each) => ({ ...each, statement: openStatement(each.signed, "deploy") }));
  const [newest] = kept;
  if (!newest)
    throw new UserError(
      `There is no deployment named ${name}.\nTo make it: restpipe deploy ${name} FILE --to SELECTOR --sign KEY`,
    );
  const chosen = rollback ? kept.find(({ statement }) => statement.content !== newest.statement.content) : newest;
  if (!chosen)
    throw new UserError(
      `${name} has no earlier good revision to go back to. \`restpipe undeploy ${name}\` removes it.`,
    );
  const { statement, signed, offers } = chosen;
  if (statement.name !== name || !statement.fleet.some((each) => plan.fleet.includes(each)))
    throw new UserError(
      `The server gave a statement that was signed for another deployment or fleet. Deploy ${name} from its files.`,
    );
  if (keys && !keys.has(signed.key))
    throw new UserError(
      `The revision ${shortHash(statement.content)} was signed with another key, ${signed.key}, so this one cannot vouch for it.\nIf that key is one of yours, add --trust and that key, from your own records. Or deploy it from its files.`,
    );
  return { content: statement.content, offers, origin: rollback ? "the last good one" : "signed anew" };
}

async function fromFiles({
  gathering,
  builder,
}: ReturnType<typeof gatherFor>): Promise<Proposal & { built: BuiltRevision }> {
  const offers = await offersOfRevision(builder.build()).catch((error) => {
    out.info(`It does not load on this machine, so its methods are not compared with the hosts'. ${messageOf(error)}`);
    return undefined;
  });
  const built = builder.build(offers);
  return { built, content: built.content, offers, origin: summaryOfFiles(gathering) };
}

async function resume(input: Input, name: string): Promise<number> {
  const stray = ["rollback", "to", "batch", "maxFailures", "settle", "dryRun", "include", "exclude"].find(
    (flag) => flag in input.flags,
  );
  if (stray || input.positionals[1])
    throw new UsageError(
      `--resume goes on as the rollout began, so it takes no ${stray ? `--${flagOf(stray)}` : "file"}. To change it, deploy again.`,
    );
  await (await hubFront(input)).ask(`/_/deployments/${name}/resume`, {});
  return followRollout(input, name, undefined);
}

export const deploy: Command = {
  description: "Sign a handler and roll it out to hosts, a batch at a time",
  positionals: {
    NAME: "The deployment",
    "[FILE]": "The handler, as FILE or FILE#Export. With none, the newest revision is signed anew",
  },
  options: {
    to: { kind: TO, help: "The hosts that are to run it", defaultText: "as last time" },
    ...SIGNING_OPTIONS,
    batch: { kind: BATCH, help: "Hosts that try it at once", defaultText: String(DEFAULTS.batch) },
    maxFailures: { kind: MAX_FAILURES, help: "Stop once more than this many have failed", defaultText: "0" },
    settle: {
      kind: SETTLE,
      help: "How long it must stay up on a host before it takes calls",
      defaultText: String(DEFAULTS.settle),
    },
    yes: { kind: kinds.flag, help: "Go ahead though hosts would lose it, or callers a method or a compatible schema" },
    rollback: { kind: kinds.flag, help: "Deploy the last good revision again" },
    resume: { kind: kinds.flag, help: "Go on after a stop, with the hosts that have not tried it" },
    trust: { kind: trusted, help: "With no FILE: another key whose revisions this one may sign anew; repeatable" },
    ...FRONT_OPTIONS,
  },
  examples: [
    "restpipe deploy shop ./handler.ts --to role=web --sign ops.key",
    "restpipe deploy shop ./handler.ts --to role=web --dry-run",
    "restpipe deploy shop --rollback --sign ops.key",
  ],
  async run(input): Promise<number> {
    const [name, file] = [deploymentNameIn(input), input.positionals[1]];
    const [rollback = false, dryRun, yes] = ["rollback", "dryRun", "yes"].map((flag) => input.get(flag, kinds.flag));
    if (name === "restpipe") throw new UsageError("The name restpipe is kept for restpipe itself. Choose another.");
    if (input.get("resume", kinds.flag)) return resume(input, name);
    if (rollback && file) throw new UsageError("--rollback takes no file. The server has the earlier revision.");
    const pacing = {
      batch: input.get("batch", BATCH) ?? DEFAULTS.batch,
      maxFailures: input.get("maxFailures", MAX_FAILURES) ?? DEFAULTS.maxFailures,
      settle: input.get("settle", SETTLE) ?? DEFAULTS.settle,
    };
    const [asked, key] = [input.get("to", TO), signingKeyOf(input)];
    const keys = key && readTrusted([key.publicKey, ...(input.get("trust", trusted) ?? [])]);
    const gathered = file === undefined ? undefined : gatherFor(input, file, key);
    const front = await hubFront(input);
    const plan = await front.ask<DeployPlan>(
      `/_/deployments/${name}/plan${asked ? `?to=${encodeURIComponent(asked)}` : ""}`,
    );
    if (gathered && plan.to === null)
      throw new UsageError(`Missing --to SELECTOR, since ${name} is new. For every host, write --to '*'.`);
    const proposal: Proposal & { built?: BuiltRevision } = gathered
      ? await fromFiles(gathered)
      : keptRevision(name, plan, rollback, keys);
    const request = { to: plan.to as string, ...pacing, rollback };

    printPlan(name, plan, proposal, request);
    if (gathered) warnOfLeftOut(gathered.gathering);
    const losses = lossesOf(name, plan, proposal, gathered?.gathering);
    if (losses.length) out.log(`What would be lost:\n${losses.map((loss) => `  ${loss}`).join("\n")}`);
    if (dryRun && gathered) printFiles(gathered.gathering);
    if (dryRun || !key) return 0;
    if (losses.length && !yes) throw new UserError("Nothing was deployed. To go ahead all the same, add --yes.");

    if (proposal.built) await front.upload(proposal.built);
    const sequence = nextSequence(plan.sequence);
    const signed = signStatement({ kind: "deploy", fleet: plan.fleet, name, content: proposal.content, sequence }, key);
    await front.ask(`/_/deployments/${name}`, { signed, ...request } satisfies DeployRequest);
    return followRollout(input, name, sequence);
  },
};
