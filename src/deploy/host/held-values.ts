import { messageOf } from "../../base/errors.ts";
import { fitsNamesOf } from "../../base/selector.ts";
import type { SettingValues } from "../../event/deployed-code.ts";
import { Refused } from "../../event/failure.ts";
import { digestOf, type SettingEntry } from "../settings/entries.ts";
import { entriesUnder } from "../settings/tree.ts";
import type { Attempt } from "./attempts.ts";
import type { HostParts } from "./parts.ts";

/** A host's own entries. A secret stays sealed, and has its opener beside it. */
export interface HeldValues {
  readonly digest: string;
  readonly entries: readonly (SettingEntry & { readonly opener?: string | undefined })[];
}

export const NO_VALUES: SettingValues = { plain: {}, secret: {} };

/** Checks what the server has sent against what was signed, and opens the seals. Throws `Refused`. */
export async function heldValuesOf(
  { entries: summary, grant }: Pick<Attempt, "entries" | "grant">,
  host: Pick<HostParts, "name" | "sealing">,
): Promise<HeldValues> {
  try {
    const given = entriesUnder(summary?.tree ?? "", grant?.tree);
    const keys = new Set(given.map(({ key }) => key));
    const missing = summary?.everywhere.find((key) => !keys.has(key));
    const stray = given.find(({ to = "" }) => !fitsNamesOf(to, host.name()));
    if (keys.size < given.length) throw new Error("The server has sent two entries for one key.");
    if (missing) throw new Error(`The server has left out ${missing}, which was set for every host.`);
    if (stray) throw new Error(`The server has sent an entry of ${stray.key} that was set for ${stray.to}.`);
    const entries = [];
    for (const entry of given) {
      const { id, key, sealed } = entry;
      const opener =
        sealed &&
        (await host.sealing.unseal(grant?.seals[id] ?? "", id).catch(() => {
          throw new Error(`The secret ${key} is not sealed to this host's key.`);
        }));
      entries.push({ ...entry, opener });
    }
    const held = { digest: digestOf(given), entries };
    await valuesOf(held);
    return held;
  } catch (error) {
    throw new Refused("Denied", messageOf(error));
  }
}

export async function valuesOf(held: HeldValues | undefined): Promise<SettingValues> {
  const plain: Record<string, string> = {};
  const secret: Record<string, string> = {};
  for (const { id, key, value, sealed = "", opener = "" } of held?.entries ?? [])
    if (value !== undefined) plain[key] = value;
    else
      secret[key] = await (await import("../settings/sealing.ts")).unseal(sealed, opener, id).catch(() => {
        throw new Error(`The secret ${key} does not open.`);
      });
  return { plain, secret };
}
