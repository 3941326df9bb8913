import { selectorOf } from "../../access/selection.ts";
import { UsageError, UserError } from "../../base/errors.ts";
import { inGroups, someOf } from "../../base/lists.ts";
import * as kinds from "../../config/kinds.ts";
import { flagOf } from "../../config/table.ts";
import { readTrusted, trusted } from "../../config/trust.ts";
import { RevisionBuilder } from "../../deploy/gather/build.ts";
import type { PlannedHost, SettingsPlan, SettingsRequest } from "../../deploy/hub/settings-operations.ts";
import { readSigningKey } from "../../deploy/keys.ts";
import type { HostTraits } from "../../deploy/settings/chooser.ts";
import { CLAIMS_AT_ONCE, type SealingClaim } from "../../deploy/settings/claim.ts";
import { ENTRIES_FILE, SettingsSheet } from "../../deploy/settings/sheet.ts";
import { hostsOfSecrets, judgeClaims, type Recipients, resealed } from "../../deploy/signer/resealing.ts";
import { SecretOpener } from "../../deploy/signer/secret-opener.ts";
import { differencesOf, editEntries } from "../../deploy/signer/settings-edit.ts";
import { fingerprintOfFleet, settingsNameOf, signStatement, UPGRADE } from "../../deploy/statement.ts";
import type { Command, Input } from "../command.ts";
import { FRONT_OPTIONS } from "../local-front.ts";
import { out } from "../output.ts";
import { deploymentNameIn } from "./deployments.ts";
import { PACING_OPTIONS, pacingIn, printLosses, printPacing, resume, SEQUENCE, sendAndFollow } from "./sending.ts";
import { settingsBaseOf } from "./set-base.ts";
import { changesIn, FROM, SECRET } from "./set-changes.ts";
import { listSettings } from "./set-listing.ts";
import {
  listedDifference,
  lossesOfRecipients,
  lossesOfSecrets,
  lossesOfTrust,
  printDifferences,
  printRecipients,
} from "./set-plan.ts";
import { CodeSigner, SIGNER_OPTIONS } from "./signer.ts";
import { type HubFront, hubFront, TO } from "./signing.ts";

const CLIENT = kinds.text("NAME");
const OLD_KEY: kinds.Kind<string> = { hint: "FILE", parse: String };
/** With any of these, or with an argument, the command signs something. */
const SIGNING_FLAGS = ["secret", "from", "reseal", "rollback", "oldKey", "fresh"];

function traitsOf({ name, labels, facts = {} }: PlannedHost): HostTraits {
  return { name, labels, factOf: (key) => (Object.hasOwn(facts, key) ? facts[key] : undefined) };
}

/** Asks the server for these hosts' keys, and holds them against those that `sheet` and the signer's record have. */
async function recipientsOf(
  front: HubFront,
  signer: CodeSigner,
  fleet: readonly string[],
  sheet: SettingsSheet,
  hosts: ReadonlySet<string>,
): Promise<Recipients> {
  const claims = new Map<string, SealingClaim | null>();
  for (const clients of inGroups([...hosts], CLAIMS_AT_ONCE)) {
    const answer = await front.ask<{ claims: (SealingClaim | null)[] }>("/_/sealing-keys", { clients });
    for (const [at, client] of clients.entries()) claims.set(client, answer.claims[at] ?? null);
  }
  const remembered = signer.record.sealingKeysOf(fleet);
  const known = (host: string): string[] =>
    [remembered.get(host), ...sheet.seals.values().map((seals) => seals.get(host)?.key)].filter(
      (key) => key !== undefined,
    );
  return judgeClaims(claims, known, fleet);
}

async function change(input: Input, deployment: string): Promise<number> {
  const [reseal, rollback, fresh, dryRun, yes] = ["reseal", "rollback", "fresh", "dryRun", "yes"].map(
    (flag) => input.get(flag, kinds.flag) ?? false,
  );
  const name = settingsNameOf(deployment);
  const isOfNode = deployment === UPGRADE;
  const to = input.get("to", TO);
  const pacing = pacingIn(input);
  const changes = await changesIn(input, isOfNode);
  if (rollback && (changes.length || fresh)) throw new UsageError("--rollback takes no changes. Make them afterwards.");
  if (to && !changes.length) throw new UsageError("--to goes with KEY=VALUE, KEY-, --secret or --from.");
  const signer = new CodeSigner(input);
  const { key, record } = signer;
  const oldKey = input.get("oldKey", OLD_KEY);
  const ownKeys = [key ?? [], oldKey ? readSigningKey(oldKey) : []].flat();
  const keys =
    key && readTrusted([...ownKeys.map(({ publicKey }) => publicKey), ...(input.get("trust", trusted) ?? [])]);
  const wish = {
    name,
    rollback: !!rollback,
    fresh: !!fresh,
    revision: undefined,
    keys,
    above: input.get("above", SEQUENCE),
  };
  const front = await hubFront(input);
  const claimed = await front.ask<SettingsPlan>(
    `/_/deployments/${deployment}/settings/plan${to ? `?to=${encodeURIComponent(to)}` : ""}`,
  );
  const plan = signer.checkFleet(front.address, claimed);
  if (!plan.kept.length && !changes.length && !fresh) throw new UserError(`Nothing has been set for ${deployment}.`);

  const { fleet } = plan;
  const base = await settingsBaseOf(front, plan, wish, record.entriesOf(fleet, name));
  const secrets = await SecretOpener.of(ownKeys);
  const { entries, given } = await editEntries(base.sheet, changes, to, secrets);
  const edited = await SettingsSheet.of(entries, base.sheet.seals);
  const hosts = plan.hosts.map(traitsOf);
  const toSeal = entries.flatMap(({ id, sealed }) => (given.has(id) || (reseal && sealed !== undefined) ? id : []));
  const wanted = hostsOfSecrets(edited, toSeal, hosts);
  const recipients = await recipientsOf(front, signer, fleet, base.sheet, new Set([...wanted.values()].flat()));

  const differences = differencesOf(base.present, edited, hosts);
  const ofTrust = isOfNode ? lossesOfTrust(differences, plan, key?.publicKey) : [];
  const losses = [...base.losses, ...lossesOfRecipients(recipients), ...lossesOfSecrets(differences), ...ofTrust];
  printDifferences(deployment, plan, differences);
  if (to && !matchesAny(to, hosts)) out.log(`No host matches ${to} now. The entries stand for those that will.`);
  if (plan.failed.length && !rollback)
    out.log(
      `The last change failed on ${someOf(plan.failed)}. It still stands, so it is tried again with this one, unless this one mends it.`,
    );
  printRecipients(recipients);
  out.log(
    `Fleet: ${fingerprintOfFleet(fleet)}${signer.isFirstUse(front.address, plan) ? ", which is new to this machine" : ""}`,
  );
  printPacing(pacing);
  printLosses(losses);
  const { keys: sealedTo, ...news } = recipients;
  out.result({ name: deployment, changes: differences.map(listedDifference), sealing: news, ...pacing, losses });
  if (dryRun || !key) return 0;
  if (losses.length && !yes) throw new UserError("Nothing was changed. To go ahead all the same, add --yes.");

  const sheet = edited.withSeals(await resealed(edited, wanted, sealedTo, secrets));
  const builder = new RevisionBuilder({ entry: ENTRIES_FILE, files: new Map(), addons: [], links: {} });
  builder.addTexts(sheet.files(key.publicKey));
  const built = builder.build();
  const { content } = built;
  await front.upload(built);
  const summary = { ...sheet.summary(), endsTrust: (isOfNode && base.hasHadTrust && !sheet.has("trust")) || undefined };
  const send = async (sequence: number): Promise<void> => {
    record.rememberSealingKeys(fleet, sealedTo);
    const signed = signStatement({ kind: "settings", fleet, name, content, sequence, entries: summary }, key);
    const request: SettingsRequest = { signed, ...pacing, rollback, base: plan.kept[0]?.signed.signature ?? null };
    await front.ask(`/_/deployments/${deployment}/settings`, request);
  };
  const code = await sendAndFollow(
    input,
    { front, signer, plan, wish },
    { content, earlierSequence: base.earlierSequence, send },
  );
  if (plan.needsDeploy && differences.length)
    out.info(
      `The last revision of ${deployment} has failed on some hosts. To try it with these values, run \`restpipe deploy ${deployment}\`.`,
    );
  return code;
}

function matchesAny(to: string, hosts: readonly HostTraits[]): boolean {
  const selector = selectorOf(to);
  return hosts.some(({ name, labels, factOf }) => selector.matches(name, labels, factOf));
}

export const set: Command = {
  description: "Set a deployment's environment variables and secrets, or the nodes' own settings; or list them",
  positionals: {
    NAME: "The deployment, or restpipe for the nodes themselves",
    "[CHANGE...]": "KEY=VALUE sets an entry, and KEY- removes one",
  },
  options: {
    to: { kind: TO, help: "The hosts that the entries are for", defaultText: "all of the deployment's" },
    secret: {
      kind: SECRET,
      help: "Seal this value to each host. With no file, it is from --from, or else from stdin; repeatable",
    },
    from: { kind: FROM, help: "Set the variables in this .env file; repeatable" },
    reseal: { kind: kinds.flag, help: "Seal the secrets to the hosts that lack them, and have failed hosts try again" },
    client: { kind: CLIENT, help: "List what this host gets, and from which entries" },
    ...SIGNER_OPTIONS,
    oldKey: { kind: OLD_KEY, help: "The key that signed them before. Its secrets pass to the key that signs now" },
    trust: { kind: trusted, help: "Another key whose settings this one may build on; repeatable" },
    ...PACING_OPTIONS,
    rollback: { kind: kinds.flag, help: "Go back to the last good settings" },
    fresh: { kind: kinds.flag, help: "Begin with no entries, in place of those that the server has" },
    dryRun: { kind: kinds.flag, help: "Print the plan, and change nothing" },
    yes: { kind: kinds.flag, help: "Go ahead though the plan says that something would be lost" },
    ...FRONT_OPTIONS,
  },
  examples: [
    "restpipe set shop TAX=0.07 --to shop=s1 --sign ops.key",
    "restpipe set shop --secret PAYKEY=@pay.key --sign ops.key",
    "restpipe set shop --client w1",
    "restpipe set restpipe logLevel=debug --to role=till --sign ops.key",
  ],
  async run(input): Promise<number | undefined> {
    if (input.positionals[0]?.includes("="))
      throw new UsageError("The deployment's name comes first, and then KEY=VALUE.");
    const deployment = deploymentNameIn(input);
    const hasArguments = input.positionals.length > 1;
    if (input.get("resume", kinds.flag))
      return resume(input, settingsNameOf(deployment), hasArguments ? "changes" : undefined);
    const client = input.get("client", CLIENT)?.toLowerCase();
    if (hasArguments || SIGNING_FLAGS.some((flag) => input.flags[flag])) {
      if (client) throw new UsageError(`--client only lists. To set a value on that host, write --to ${client}.`);
      return change(input, deployment);
    }
    const stray = ["to", "trust", "batch", "maxFailures", "settle", "dryRun"].find((flag) => flag in input.flags);
    if (stray)
      throw new UsageError(
        `--${flagOf(stray)} goes with a change. To list what one host gets, give --client, and to sign the settings anew, --reseal.`,
      );
    await listSettings(await hubFront(input), deployment, client);
    return undefined;
  },
};
