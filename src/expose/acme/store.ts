import { X509Certificate } from "node:crypto";
import { existsSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { ensureDir, PRIVATE, replaceFileLater } from "../../storage/files.ts";
import { readVersioned, versioned } from "../../storage/versioned.ts";
import { holdsKey } from "../../transport/tls/pem.ts";
import type { KeyPair } from "../../transport/tls/served-certificate.ts";

/** What is stored for one host name, in `acme/CA/HOST.json`. */
export interface HostRecord {
  readonly pair?: KeyPair | undefined;
  /**
   * How many orders have failed in a row, why the last one did, when the next may be made, and a hash of the settings
   * that the last one used.
   */
  readonly failure?:
    | { readonly count: number; readonly cause: string; readonly retryAt: number; readonly given?: string }
    | undefined;
}

/** Returns when a certificate expires, and when a third of its life is left. Both are 0 if there is no certificate. */
export function datesOf({ pair }: HostRecord): { expires: number; renewAt: number } {
  if (!pair) return { expires: 0, renewAt: 0 };
  const { validFromDate, validToDate } = new X509Certificate(pair.cert);
  const expires = validToDate.getTime();
  return { expires, renewAt: expires - (expires - validFromDate.getTime()) / 3 };
}

/**
 * Stores what a node has from one CA. Each CA has its own folder, so that a staging CA's certificates are never served
 * in place of the real CA's.
 */
export class AcmeStore {
  private readonly dir: string;

  constructor(stateDir: string, directory: string) {
    const mark = Bun.CryptoHasher.hash("sha256", directory, "hex").slice(0, 8);
    this.dir = join(stateDir, "acme", `${URL.parse(directory)?.hostname}-${mark}`);
  }

  /** Reads every host's record. A damaged record counts as missing. */
  all(): Map<string, HostRecord> {
    const records = new Map<string, HostRecord>();
    for (const name of existsSync(this.dir) ? readdirSync(this.dir) : [])
      try {
        const record = name.endsWith(".json") && readVersioned<HostRecord>(readFileSync(join(this.dir, name), "utf8"));
        if (record && datesOf(record)) records.set(name.slice(0, -".json".length), record);
      } catch {}
    return records;
  }

  /** Throws `UserError`. */
  save(host: string, record: HostRecord): Promise<void> {
    ensureDir(this.dir);
    return replaceFileLater(join(this.dir, `${host}.json`), versioned(record), PRIVATE);
  }

  remove(host: string): void {
    rmSync(join(this.dir, `${host}.json`), { force: true });
  }

  async accountKey(make: () => Promise<Buffer>): Promise<Buffer> {
    const path = join(this.dir, "account.key.pem");
    ensureDir(this.dir);
    // A new account can order all that the old one could, so a damaged key is replaced.
    if (!holdsKey(path)) await replaceFileLater(path, String(await make()), PRIVATE);
    return readFileSync(path);
  }
}
