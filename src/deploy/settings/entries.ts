import { hashOf } from "../blocks.ts";

/** A key with a value, for the hosts of a selector. It has either a `value`, or as a secret, what that is `sealed` as. */
export interface SettingEntry {
  /** It is random, and stays for as long as the value does. So it also keeps a host from guessing an entry by its hash. */
  readonly id: string;
  readonly key: string;
  /** An entry with no selector is for every host. */
  readonly to?: string | undefined;
  readonly value?: string | undefined;
  readonly sealed?: string | undefined;
}

/** Stands for the values that these entries give a host. */
export function digestOf(entries: readonly SettingEntry[]): string {
  return hashOf(
    entries
      .map(({ id }) => id)
      .sort()
      .join(),
  );
}

export const NO_ENTRIES = digestOf([]);

export function isEntry(given: unknown): given is SettingEntry {
  const { id, key, to = "", value, sealed } = Object(given);
  const hasOneValue = (value === undefined) !== (sealed === undefined);
  return hasOneValue && [id, key, to, value ?? sealed].every((each) => typeof each === "string");
}
