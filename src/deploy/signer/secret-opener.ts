import type { SigningKey } from "../keys.ts";
import type { SettingEntry } from "../settings/entries.ts";
import { newSeed, publicKeyOf, seal, seedOfSigner, unseal } from "../settings/sealing.ts";
import { type OpenerSeal, type Seals, SIGNER } from "../settings/sheet.ts";

/** Seals new secrets, and opens those that were set with the signer's key, or with one that it had before. */
export class SecretOpener {
  /** By the id of each secret that it has made or opened. */
  private readonly openers = new Map<string, string>();

  /** The first seed is that of the key that signs now. A dry run may have none. */
  private constructor(private readonly seeds: ReadonlyMap<string, string>) {}

  static async of(keys: readonly SigningKey[]): Promise<SecretOpener> {
    const pairs = keys.map(seedOfSigner).map(async (seed) => [await publicKeyOf(seed), seed] as const);
    return new SecretOpener(new Map(await Promise.all(pairs)));
  }

  /** Returns what the value is sealed as. */
  async make(id: string, value: string): Promise<string> {
    const opener = newSeed();
    this.openers.set(id, opener);
    return seal(value, await publicKeyOf(opener), id);
  }

  /** Resolves with nothing if the secret was set with another key. */
  async openerOf(id: string, seals: Seals | undefined): Promise<string | undefined> {
    const own = seals?.get(SIGNER);
    const seed = own && this.seeds.get(own.key);
    if (seed && !this.openers.has(id)) this.openers.set(id, await unseal(own.sealed, seed, id));
    return this.openers.get(id);
  }

  async valueOf({ id, sealed = "" }: SettingEntry, seals: Seals | undefined): Promise<string | undefined> {
    const opener = await this.openerOf(id, seals);
    return opener && unseal(sealed, opener, id);
  }

  /** The seal by which the key that signs now can open a secret again. It is the present one if that cannot be opened. */
  async ownSealOf(id: string, seals: Seals | undefined): Promise<OpenerSeal | undefined> {
    const [key] = this.seeds.keys();
    const present = seals?.get(SIGNER);
    const opener = key && key !== present?.key ? await this.openerOf(id, seals) : undefined;
    return key && opener ? { key, sealed: await seal(opener, key, id) } : present;
  }
}
