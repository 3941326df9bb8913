import { someOf } from "../../base/lists.ts";
import { parseFleetValue } from "../../config/fleet-values.ts";
import { trustFilesOf } from "../../config/trust.ts";
import type { SettingsPlan } from "../../deploy/hub/settings-operations.ts";
import type { SettingEntry } from "../../deploy/settings/entries.ts";
import type { Recipients } from "../../deploy/signer/resealing.ts";
import type { EntryDifference } from "../../deploy/signer/settings-edit.ts";
import { UPGRADE } from "../../deploy/statement.ts";
import { out } from "../output.ts";

const MOST_LINES = 40;
const SHOWN_CHARACTERS = 60;

/** A value on one line, and never a secret. */
export function shownValue(value: string | null | undefined, most = SHOWN_CHARACTERS): string {
  if (typeof value !== "string") return "(a secret)";
  const text = /^[^\s"]+$/.test(value) ? value : JSON.stringify(value);
  return text.length > most ? `${text.slice(0, most)}…` : text;
}

/** Whether an entry that was a secret is set again as a plain value. */
function isExposed({ before, after }: Pick<EntryDifference, "before" | "after">): boolean {
  return before?.sealed !== undefined && after?.value !== undefined && before.to === after.to;
}

export function lossesOfSecrets(differences: readonly EntryDifference[]): string[] {
  return differences
    .filter(isExposed)
    .map(({ key }) => `The secrecy of ${key}, which the server could read. To keep it, give it with --secret`);
}

function inWords({ key, before, after }: EntryDifference): string {
  if (!after) return `${key} is removed`;
  // A value that becomes a secret is likely to be the same one.
  if (after.value === undefined) return `${key} becomes ${before?.sealed ? "another" : "a"} secret`;
  if (isExposed({ before, after })) return `${key} is no longer a secret`;
  const most = key === "trust" ? Number.POSITIVE_INFINITY : SHOWN_CHARACTERS;
  return `${key}=${shownValue(after.value, most)}${before ? `, in place of ${shownValue(before.value, most)}` : ""}`;
}

/** A difference as `--json` has it. */
export function listedDifference({ key, before, after, hosts }: EntryDifference): object {
  const value = isExposed({ before, after }) ? null : (after?.value ?? null);
  return { key, removed: !after, secret: after?.sealed !== undefined, value, hosts };
}

export function printDifferences(
  deployment: string,
  { to, hosts }: SettingsPlan,
  differences: readonly EntryDifference[],
): void {
  const changing = new Set(differences.flatMap((difference) => difference.hosts));
  const absent = hosts.filter(({ name, connected }) => changing.has(name) && !connected).length;
  out.log(
    `Settings of ${deployment}: they change on ${changing.size} of ${hosts.length} host(s), of which ${absent} absent`,
  );
  for (const each of differences.slice(0, MOST_LINES))
    out.log(`  ${inWords(each)}, on ${each.hosts.length} host(s): ${someOf(each.hosts, 5)}`);
  if (differences.length > MOST_LINES) out.log(`  and ${differences.length - MOST_LINES} more, which --json lists`);
  if (to === null && deployment !== UPGRADE)
    out.log(
      `There is no deployment named ${deployment} yet, so every host is counted. Each gets its settings with that.`,
    );
}

export function printRecipients({ added, keyless, unproven }: Recipients): void {
  if (added.length) out.log(`Sealed for the first time to ${added.length} host(s): ${someOf(added, 100)}`);
  if (keyless.length)
    out.log(
      `Not sealed to ${someOf(keyless)}, of which the server has no key. A host sends one once it connects with restpipe 1.2.0 or later and --trust. Then run --reseal.`,
    );
  if (unproven.length)
    out.log(
      `Not sealed to ${someOf(unproven)}, since the key that the server gives is not signed by that host's certificate.`,
    );
}

export function lossesOfRecipients({ changed }: Recipients): string[] {
  if (!changed.length) return [];
  return [
    `The secrets, if the server has invented the changed key of ${someOf(changed, 100)}. A host has a new key if it was revoked or set up anew`,
  ];
}

/** The keys in an entry of `trust`. They are not known here if it is a secret, or names a file on the hosts. */
function keysIn({ key, value }: SettingEntry): string[] | undefined {
  const keys = value === undefined ? undefined : (parseFleetValue(key, value, false, "/") as string[]);
  return trustFilesOf(keys).length ? undefined : keys;
}

/** What a change of the nodes' `trust` would stop. `own` is the key that signs it. */
export function lossesOfTrust(
  differences: readonly EntryDifference[],
  { signers }: SettingsPlan,
  own: string | undefined,
): string[] {
  return differences.flatMap(({ key, after, hosts }) => {
    if (key !== "trust") return [];
    const where = someOf(hosts, 5);
    const keys = after && keysIn(after);
    if (!after) return `The keys that the fleet has set on ${where}, which go back to their own --trust`;
    if (!keys) return `The keys that ${where} trust now, unless the new value has them, which cannot be told from here`;
    const stopped = Object.keys(signers).filter((name) => !keys.includes(signers[name] ?? ""));
    return [
      own && !keys.includes(own) && `The key that signs this, on ${where}. It is safer to sign with a key that stays`,
      stopped.length && `${someOf(stopped)} on ${where}, which no key that stays has signed. Sign each anew first`,
    ].filter((each) => typeof each === "string");
  });
}
