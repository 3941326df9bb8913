import { readVersioned, versioned } from "../../storage/versioned.ts";
import type { HostReport } from "../messages.ts";
import type { SealingClaim } from "../settings/claim.ts";
import type { ValueRegister } from "./records.ts";

/** The keys to which hosts want their secrets sealed. A server only keeps the claims, and the signer verifies them. */
export class SealingClaims {
  private readonly unsaved = new Map<string, string>();
  private saving: Promise<void> | undefined;

  constructor(private readonly register: ValueRegister) {}

  of(host: string): SealingClaim | undefined {
    return readVersioned<SealingClaim>(this.register.get(host)?.value ?? null);
  }

  /** Says whether a report refers to another claim than the one that is kept. */
  isOutdated(host: string, { sealing }: HostReport): boolean {
    const kept = sealing && this.of(host);
    return !!sealing && (kept?.key !== sealing.key || kept.mark !== sealing.mark);
  }

  /** Claims that come together are written together. Throws `UserError`. */
  keep(host: string, given: unknown): Promise<void> {
    const { key, mark, chain, signature } = Object(given);
    const texts = { key: String(key), mark: String(mark), signature: String(signature) };
    this.unsaved.set(host, versioned({ ...texts, chain: [chain].flat().map(String) } satisfies SealingClaim));
    this.saving ??= this.save();
    return this.saving;
  }

  private async save(): Promise<void> {
    try {
      await Bun.sleep(10);
      await this.register.ready();
      this.register.change(() => this.unsaved);
    } finally {
      this.unsaved.clear();
      this.saving = undefined;
    }
  }
}
