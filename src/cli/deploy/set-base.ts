import { kindOf, messageOf, UserError } from "../../base/errors.ts";
import { someOf } from "../../base/lists.ts";
import { shortHash } from "../../deploy/blocks.ts";
import type { SettingsPlan } from "../../deploy/hub/settings-operations.ts";
import { readRevision } from "../../deploy/revision.ts";
import { SettingsSheet } from "../../deploy/settings/sheet.ts";
import { contradictionOf, type KeptRevision, keptRevisionsOf, type Wish } from "../../deploy/signer/choice.ts";
import type { SignedEntry } from "../../deploy/signer/record.ts";
import { deploymentOf } from "../../deploy/statement.ts";
import type { HubFront } from "./signing.ts";

/** The settings that a change starts from. The server keeps them, and the signer takes only what it can verify. */
export interface SettingsBase {
  /** What the hosts are to have now. */
  readonly present: SettingsSheet;
  /** The same, or in a rollback, the last good ones. */
  readonly sheet: SettingsSheet;
  readonly earlierSequence?: number | undefined;
  /** Whether the nodes' `trust` is set now, or has been removed on purpose. */
  readonly hasHadTrust?: boolean;
  /** Why building on them may undo something, a sentence each. */
  readonly losses: string[];
}

async function download(front: HubFront, { content }: KeptRevision): Promise<SettingsSheet> {
  const source = front.sourceOf(content);
  return SettingsSheet.read(await readRevision(content, source), source);
}

/** Throws `UserError` unless one of the signer's keys has signed them, or this machine has. */
function checkVouched({ content, key }: KeptRevision, { keys }: Wish, entries: readonly SignedEntry[]): void {
  if (!keys || keys.has(key) || entries.some((entry) => entry.content === content)) return;
  throw new UserError(
    `The settings ${shortHash(content)} were signed with another key, ${key}, so this one cannot vouch for them. Nothing was changed.\nIf that key is one of yours, add --trust and that key, from your own records, or --old-key and its file. If it is not, the settings are not yours either: add --fresh to begin with none.`,
  );
}

/** With `fresh`, nothing that the server has is built on. Throws `UserError`. */
export async function settingsBaseOf(
  front: HubFront,
  plan: SettingsPlan,
  wish: Wish & { readonly fresh: boolean },
  entries: readonly SignedEntry[],
): Promise<SettingsBase> {
  const deployment = deploymentOf(wish.name);
  const empty = await SettingsSheet.of([], new Map());
  const losses = plan.ahead.length
    ? [
        `${plan.ahead.length} host(s) have later settings than this server knows, and would lose those: ${someOf(plan.ahead)}`,
      ]
    : [];
  if (wish.fresh) {
    if (plan.kept.length) losses.push("All entries that the server has now, since --fresh begins with none");
    return { present: empty, sheet: empty, losses };
  }
  const kept = keptRevisionsOf(wish.name, plan, entries);
  const [newest] = kept;
  const chosen = wish.rollback ? kept.find(({ content }) => content !== newest?.content) : newest;
  if (wish.rollback && !chosen)
    throw new UserError(`${deployment} has no earlier good settings to go back to. Remove an entry with KEY-.`);
  if (!newest || !chosen) {
    if (!plan.removed && entries.some(({ fate }) => fate !== "signed"))
      losses.push(
        `The server has no settings of ${deployment}, though some were sent from here. It may have been restored`,
      );
    return { present: empty, sheet: empty, losses };
  }
  for (const each of [newest, chosen]) checkVouched(each, wish, entries);
  const contradiction = contradictionOf(newest, chosen, entries);
  if (contradiction) losses.push(`${contradiction} It may have been restored, or be lying`);
  const present = await download(front, newest).catch((error) => {
    const advice = "\nRestore the server from a backup, or add --fresh and give all the settings again.";
    throw kindOf(error) === "damaged" ? new UserError(messageOf(error) + advice) : error;
  });
  const hasHadTrust = present.has("trust") || !!newest.statement.entries?.endsTrust;
  const keys = someOf([...new Set(present.entries.map(({ key }) => key))], 30);
  if (losses.length && keys)
    losses.push(`Any later value of ${keys}, since hosts would get the one that the server has`);
  if (chosen === newest) return { present, sheet: present, hasHadTrust, losses };
  const earlier = await download(front, chosen);
  // A secret that both have may have been sealed to more hosts since.
  const sheet = earlier.withSeals(new Map([...earlier.seals, ...present.seals]));
  return { present, sheet, hasHadTrust, earlierSequence: chosen.sequence, losses };
}
