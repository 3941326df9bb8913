import { UserError } from "../../base/errors.ts";
import { someOf } from "../../base/lists.ts";
import { randomHex } from "../../base/random.ts";
import type { HostTraits } from "../settings/chooser.ts";
import type { SettingEntry } from "../settings/entries.ts";
import type { SettingsSheet } from "../settings/sheet.ts";
import type { SecretOpener } from "./secret-opener.ts";

/** One key on the command line, or in a file. With no `value`, its entry is to be removed. */
export interface SettingChange {
  readonly key: string;
  readonly value?: string | undefined;
  /** With `as-before`, it is a secret if the key has been one, so that a file that is read again exposes nothing. */
  readonly secret?: boolean | "as-before";
}

/** What some hosts get in place of one entry. Either may be missing. */
export interface EntryDifference {
  readonly key: string;
  readonly before: SettingEntry | undefined;
  readonly after: SettingEntry | undefined;
  readonly hosts: string[];
}

/** The order of a selector's terms makes no difference. */
function spellingOf(selector: string | undefined): string | undefined {
  return selector
    ?.split(",")
    .map((term) => term.trim())
    .sort()
    .join();
}

function missingEntry(key: string, to: string | undefined, rivals: readonly SettingEntry[]): UserError {
  const others = rivals.map((entry) => (entry.to === undefined ? "every host" : `--to ${entry.to}`));
  return new UserError(
    `There is no entry of ${key} ${to === undefined ? "without --to" : `for ${to}`}.${others.length ? ` It has entries for: ${someOf(others, 10)}.` : ""} Nothing was changed.`,
  );
}

/**
 * Returns the entries with these changes made for one selector, and the ids of the secrets among the changes. An entry
 * whose value stays keeps its id. Throws `UserError`.
 */
export async function editEntries(
  { entries: before, seals }: Pick<SettingsSheet, "entries" | "seals">,
  changes: readonly SettingChange[],
  to: string | undefined,
  secrets: SecretOpener,
): Promise<{ entries: SettingEntry[]; given: Set<string> }> {
  const entries = new Set(before);
  const given = new Set<string>();
  const byKey = Map.groupBy(before, ({ key }) => key);
  for (const { key, value, secret } of changes) {
    const rivals = byKey.get(key) ?? [];
    const old = rivals.find((entry) => spellingOf(entry.to) === spellingOf(to));
    if (old) entries.delete(old);
    if (value === undefined) {
      if (!old) throw missingEntry(key, to, rivals);
      continue;
    }
    const wasSecret = (old ? [old] : rivals).some(({ sealed }) => sealed !== undefined);
    const id = randomHex(12);
    if (secret === "as-before" ? !wasSecret : !secret) {
      entries.add(old?.value === value ? old : { id, key, to, value });
      continue;
    }
    const isSame = old?.sealed !== undefined && (await secrets.valueOf(old, seals.get(old.id))) === value;
    const entry = old && isSame ? old : { id, key, to, sealed: await secrets.make(id, value) };
    entries.add(entry);
    given.add(entry.id);
  }
  return { entries: [...entries], given };
}

/** What changes for which hosts. */
export function differencesOf(
  before: SettingsSheet,
  after: SettingsSheet,
  hosts: readonly HostTraits[],
): EntryDifference[] {
  const differences = new Map<string, EntryDifference>();
  const valuesFor = ({ chooser }: SettingsSheet, host: HostTraits): Map<string, SettingEntry> =>
    new Map(chooser.chosenFor(host).entries.map((entry) => [entry.key, entry]));
  for (const host of hosts) {
    const had = valuesFor(before, host);
    const gets = valuesFor(after, host);
    for (const key of new Set([...gets.keys(), ...had.keys()])) {
      const difference = { key, before: had.get(key), after: gets.get(key), hosts: [] };
      const [old, next] = [difference.before, difference.after].map(
        (entry) => entry && (entry.value ?? `\0${entry.id}`),
      );
      if (old !== next) differences.getOrInsert(JSON.stringify([key, old, next]), difference).hosts.push(host.name);
    }
  }
  return [...differences.values()];
}
