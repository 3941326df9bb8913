import type { KeyObject, X509Certificate } from "node:crypto";
import { join } from "node:path";
import { kindOf, messageOf } from "../../base/errors.ts";
import { StateFile } from "../../storage/state-file.ts";
import { log } from "../../telemetry/log.ts";
import { generationOf } from "../../transport/tls/serials.ts";
import { DEPLOYMENTS_FOLDER } from "../folders.ts";
import { makeClaim, type SealingClaim } from "../settings/claim.ts";

/** What a sealing key is bound to. */
export interface HostIdentity {
  readonly name: string;
  readonly key: KeyObject;
  readonly chain: readonly X509Certificate[];
}

/** `sealing.json`. */
interface StoredSealingKey {
  readonly name: string;
  readonly generation: number;
  readonly seed: string;
  readonly key: string;
}

/**
 * The key that a host's secrets are sealed to. It outlives a renewal and a new CA. A copy of the disk that joins under
 * another name makes its own, and so does a host that has been revoked and let in again, whose old key may be a thief's.
 */
export class SealingKey {
  /** It is missing until `prepare` has found an identity, and a disk that takes the key. */
  claim: SealingClaim | undefined;
  private stored: StoredSealingKey | undefined;
  private claimedBy: HostIdentity | undefined;
  private preparing: Promise<void> = Promise.resolve();
  private readonly file: StateFile<StoredSealingKey>;

  constructor(
    stateDir: string,
    private readonly identity: () => HostIdentity | undefined,
  ) {
    this.file = new StateFile(join(stateDir, DEPLOYMENTS_FOLDER, "sealing.json"));
  }

  /** Brings `claim` up to date with the identity. */
  prepare(): Promise<void> {
    this.preparing = this.preparing
      .then(() => this.renewClaim())
      .catch((error) => void log.debug(`This host has no key for secrets yet: ${messageOf(error)}`));
    return this.preparing;
  }

  /** Throws if it was sealed to another key. */
  async unseal(sealed: string, id: string): Promise<string> {
    await this.prepare();
    return (await import("../settings/sealing.ts")).unseal(sealed, this.stored?.seed ?? "", id);
  }

  private async renewClaim(): Promise<void> {
    const identity = this.identity();
    if (!identity || identity === this.claimedBy) return;
    const { name, key, chain } = identity;
    const generation = generationOf(chain[0]?.serialNumber ?? "");
    this.claim = undefined;
    this.stored = this.read();
    if (this.stored?.name !== name || this.stored.generation !== generation) {
      const { newSeed, publicKeyOf } = await import("../settings/sealing.ts");
      const seed = newSeed();
      const fresh = { name, generation, seed, key: await publicKeyOf(seed) };
      this.file.write(fresh);
      this.stored = fresh;
    }
    this.claim = makeClaim(this.stored.key, key, chain);
    this.claimedBy = identity;
  }

  private read(): StoredSealingKey | undefined {
    try {
      return this.file.open();
    } catch (error) {
      if (kindOf(error) === "newer") throw error;
      return undefined;
    }
  }
}
