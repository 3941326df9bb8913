import type { KeyObject, X509Certificate } from "node:crypto";
import { ignore } from "../../base/errors.ts";
import { BatchedRecords } from "../../storage/batched-records.ts";
import type { Ledger } from "../../storage/ledger.ts";
import { BY_CLIENT } from "../../storage/register.ts";
import { nameOf } from "../../transport/tls/certificate.ts";
import { EPHEMERAL_MARK, serialFor } from "../../transport/tls/serials.ts";
import type { JoinRecords } from "../joining/join-records.ts";
import { sha256 } from "../joining/token.ts";
import type { NameTable } from "./name-table.ts";

/** For each name and CA. */
const MOST_KEYS = 4;

/** A key that a CA has certified for a name. */
export interface KnownKey {
  /** The SHA-256 of the public key. */
  readonly key: string;
  /** The subject of the CA. */
  readonly ca: string;
  /** That of one of its certificates, which says whether it has been revoked. */
  readonly serial: string;
}

export function hashOfKey(key: KeyObject): string {
  return sha256(key.export({ type: "spki", format: "der" })).toString("hex");
}

export function knownKeyOf({ publicKey, issuer, serialNumber }: X509Certificate): KnownKey {
  return { key: hashOfKey(publicKey), ca: issuer, serial: serialNumber.toUpperCase() };
}

/** Which keys the names have. Whoever steals the CA's key can make a certificate for any name, but not for one of these. */
export class KnownKeys {
  private readonly records: BatchedRecords<{ readonly keys: readonly KnownKey[] }>;

  constructor(
    ledger: Ledger,
    private readonly names: NameTable,
    private readonly joins: JoinRecords,
  ) {
    this.records = new BatchedRecords(ledger, ledger.declare("keys", BY_CLIENT));
  }

  /** Those that are not revoked. The key that a host has joined with counts if this CA has been the fleet's `since` before then. */
  of(name: string, ca: string, since: number): KnownKey[] {
    const joined = this.joins.joined.get(name);
    const all = [...(this.records.get(name)?.keys ?? [])];
    if (joined && joined.at >= since) {
      const random = (joined.ephemeral ? EPHEMERAL_MARK : "").padEnd(24, "0");
      all.push({ key: joined.key, ca, serial: serialFor(joined.generation, random) });
    }
    return all.filter((each) => each.ca === ca && !this.names.revokes(name, each.serial));
  }

  /** With `oldCa`, the keys under any third CA go. Resolves once it is on the disk. Throws `UserError`. */
  add(name: string, known: KnownKey, oldCa?: string): Promise<void> {
    const before = this.records.get(name)?.keys ?? [];
    const others = before.filter(({ ca }) => ca !== known.ca && (!oldCa || ca === oldCa));
    const same = before.filter(({ ca, key }) => ca === known.ca && key !== known.key);
    return this.records.put(name, { keys: [...others, ...[...same, known].slice(-MOST_KEYS)] });
  }

  /** The ledger has no key of a certificate from an earlier release, or from after its backup, until that connects. */
  learn(certificate: X509Certificate, since: number): void {
    const name = nameOf(certificate);
    if (!this.of(name, certificate.issuer, since).length) this.add(name, knownKeyOf(certificate)).catch(ignore);
  }
}
