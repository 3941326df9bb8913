import { networkOf } from "../base/address.ts";
import { LIMITS } from "../base/limits.ts";
import { limited } from "../telemetry/log.ts";

const TRACKED_NETWORKS = 10_000;
const logFailure = limited("warn", "wrong passwords");

function digest(password: string | Uint8Array): Uint8Array {
  return Bun.CryptoHasher.hash("sha256", password);
}

/** HTTP Basic (RFC 7617), with any user name. */
export class Password {
  private readonly digest: Uint8Array;
  private readonly failures = new Map<string, number>();
  private minute = 0;

  constructor(password: string) {
    this.digest = digest(password);
  }

  /** The status to refuse with, if any. An address that has guessed too often is not told even of a right guess. */
  check(authorization: string | undefined, address: string): 401 | 429 | undefined {
    const minute = Math.floor(performance.now() / 60_000);
    if (minute !== this.minute) this.failures.clear();
    this.minute = minute;
    const encoded = /^basic +(\S+)$/i.exec(authorization ?? "")?.[1];
    if (!encoded) return 401;
    const own = networkOf(address);
    // Those for whom the table has no room share one allowance.
    const network = this.failures.has(own) || this.failures.size < TRACKED_NETWORKS ? own : "";
    const failures = this.failures.get(network) ?? 0;
    if (failures >= LIMITS.passwordFailuresPerMinute) return 429;
    const given = Buffer.from(encoded, "base64");
    if (given.includes(":") && crypto.timingSafeEqual(digest(given.subarray(given.indexOf(":") + 1)), this.digest))
      return undefined;
    this.failures.set(network, failures + 1);
    logFailure("A site's visitor gave a wrong password", { address });
    return 401;
  }
}
