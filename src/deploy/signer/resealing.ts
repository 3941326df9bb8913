import { UserError } from "../../base/errors.ts";
import { someOf } from "../../base/lists.ts";
import { inParallel } from "../../base/wait.ts";
import type { HostTraits } from "../settings/chooser.ts";
import { isClaimOf, type SealingClaim } from "../settings/claim.ts";
import { seal } from "../settings/sealing.ts";
import { type OpenerSeal, type Seals, type SettingsSheet, SIGNER } from "../settings/sheet.ts";
import type { SecretOpener } from "./secret-opener.ts";

/** The runtime seals on other threads. */
const SEALS_AT_ONCE = 32;

/** The keys of the hosts that secrets are about to be sealed to, and what a person should know of those. */
export interface Recipients {
  /** By host. */
  readonly keys: Map<string, string>;
  /** No secret has been sealed to them before. */
  readonly added: string[];
  readonly changed: string[];
  /** They have told the server of no key, and so wait. */
  readonly keyless: string[];
  /** Their keys are not signed by their certificates, so they wait too. */
  readonly unproven: string[];
}

/** By the id of each of these secrets: the hosts that its entry matches. */
export function hostsOfSecrets(
  { chooser }: SettingsSheet,
  ids: Iterable<string>,
  hosts: readonly HostTraits[],
): Map<string, string[]> {
  const wanted = new Map(Array.from(ids, (id): [string, string[]] => [id, []]));
  for (const host of wanted.size ? hosts : [])
    for (const { id } of chooser.matching(host)) wanted.get(id)?.push(host.name);
  return wanted;
}

/** `known` gives the keys that a host's secrets have been sealed to before. Any other must be proved. */
export function judgeClaims(
  claims: ReadonlyMap<string, SealingClaim | null>,
  known: (host: string) => readonly string[],
  fleet: readonly string[],
): Recipients {
  const recipients: Recipients = { keys: new Map(), added: [], changed: [], keyless: [], unproven: [] };
  for (const [host, claim] of claims) {
    const before = known(host);
    const isKnown = !!claim && before.includes(claim.key);
    if (!claim) recipients.keyless.push(host);
    else if (!isKnown && !isClaimOf(host, claim, fleet)) recipients.unproven.push(host);
    else {
      recipients.keys.set(host, claim.key);
      if (!isKnown) (before.length ? recipients.changed : recipients.added).push(host);
    }
  }
  return recipients;
}

/**
 * Returns the seals of all the sheet's secrets. Each secret in `wanted` is then sealed to its hosts and to no others.
 * Throws `UserError` if a host lacks one that the signer cannot open.
 */
export async function resealed(
  sheet: SettingsSheet,
  wanted: ReadonlyMap<string, readonly string[]>,
  keys: Recipients["keys"],
  secrets: SecretOpener,
): Promise<Map<string, Seals>> {
  const all = new Map<string, Seals>();
  for (const { id, key: name } of sheet.entries.filter(({ sealed }) => sealed !== undefined)) {
    const before = sheet.seals.get(id) ?? new Map<string, OpenerSeal>();
    const hosts = wanted.get(id) ?? [...before.keys()].filter((each) => each !== SIGNER);
    const lacking = wanted.has(id)
      ? hosts.filter((host) => keys.has(host) && before.get(host)?.key !== keys.get(host))
      : [];
    const opener = lacking.length ? await secrets.openerOf(id, before) : "";
    if (opener === undefined)
      throw new UserError(
        `The secret ${name} was set with another signing key, so this one cannot seal it to ${someOf(lacking, 5)}. Nothing was changed.\nAdd --old-key FILE with that key, or set the secret again.`,
      );
    const seals = new Map(before);
    await inParallel(lacking, SEALS_AT_ONCE, async (host) => {
      const key = keys.get(host) as string;
      // A host that has signed a key that is no key must not keep the others from their secret.
      await seal(opener, key, id).then(
        (sealed) => seals.set(host, { key, sealed }),
        () => seals.delete(host),
      );
    });
    const own = await secrets.ownSealOf(id, before);
    if (own) seals.set(SIGNER, own);
    all.set(
      id,
      new Map([SIGNER, ...hosts].flatMap((each) => (seals.has(each) ? [[each, seals.get(each) as OpenerSeal]] : []))),
    );
  }
  return all;
}
