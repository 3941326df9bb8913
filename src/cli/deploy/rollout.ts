import { UsageError, UserError } from "../../base/errors.ts";
import * as kinds from "../../config/kinds.ts";
import { readTrusted, trusted } from "../../config/trust.ts";
import { shortHash } from "../../deploy/blocks.ts";
import type { DeployRequest } from "../../deploy/hub/operations.ts";
import type { DeployPlan } from "../../deploy/hub/plan.ts";
import type { SigningKey } from "../../deploy/keys.ts";
import { chooseKept, keptRevisionsOf, signedAtOf, type Wish } from "../../deploy/signer/choice.ts";
import type { SignedEntry } from "../../deploy/signer/record.ts";
import { kindOfName, signStatement, UPGRADE } from "../../deploy/statement.ts";
import type { Input, Option } from "../command.ts";
import { out } from "../output.ts";
import type { Proposal } from "./deploy-plan.ts";
import { downgradesOf, lossesOf, printPlan, unmatched } from "./deploy-plan.ts";
import { commandFor } from "./deployments.ts";
import { printFiles, warnOfFiles } from "./gathered.ts";
import { PACING_OPTIONS, pacingIn, printLosses, resume, SEQUENCE, sendAndFollow } from "./sending.ts";
import { CodeSigner } from "./signer.ts";
import { hubFront, TO } from "./signing.ts";

// What `deploy` and `upgrade` share: from the plan to the last host.

const REVISION: kinds.Kind<string> = {
  hint: "HASH",
  parse(raw): string {
    const given = String(raw).toLowerCase();
    if (/^[\da-f]{4,64}$/.test(given)) return given;
    throw new kinds.ValueError("expected a revision's hash, or at least its first four digits");
  },
};

export const ROLLOUT_OPTIONS: Record<string, Option> = {
  to: { kind: TO, help: "The hosts that are to run it", defaultText: "as last time" },
  ...PACING_OPTIONS,
  yes: { kind: kinds.flag, help: "Go ahead though hosts would lose it, or callers a method or a compatible schema" },
  rollback: { kind: kinds.flag, help: "Deploy the last good revision again" },
  revision: { kind: REVISION, help: "With no FILE: sign this revision anew, and no other" },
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

/** Checks the files at once, and returns the slower work of making a revision of them. */
type FromFiles = (key: SigningKey | undefined) => (() => Promise<Proposal>) | Promise<() => Promise<Proposal>>;

/** With no files, it is a revision that the server has. Returns the exit code. */
export async function rollOut(input: Input, name: string, fromFiles: FromFiles | undefined): Promise<number> {
  const [rollback = false, dryRun, yes] = ["rollback", "dryRun", "yes"].map((flag) => input.get(flag, kinds.flag));
  if (input.get("resume", kinds.flag)) return resume(input, name, fromFiles && "file");
  if (rollback && fromFiles) throw new UsageError("--rollback takes no file. The server has the earlier revision.");
  const pacing = pacingIn(input);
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
  const { built, gathering, content } = proposal;
  const request = { to: plan.to as string, ...pacing, rollback };

  printPlan(name, plan, proposal, request, signer.isFirstUse(front.address, plan));
  if (gathering) warnOfFiles(gathering);
  const downgrades = name === UPGRADE ? downgradesOf(plan, proposal) : [];
  const losses = name === UPGRADE ? [...downgrades, ...unmatched(plan)] : lossesOf(name, plan, proposal);
  printLosses(losses);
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
  const older = (name === UPGRADE && (downgrades.length > 0 || rollback)) || undefined;
  const send = (sequence: number): Promise<unknown> => {
    const signed = signStatement({ kind: kindOfName(name), fleet: plan.fleet, name, content, sequence, older }, key);
    return front.ask(`/_/deployments/${name}`, { signed, ...request } satisfies DeployRequest);
  };
  return sendAndFollow(input, { front, signer, plan, wish }, { ...proposal, send });
}
