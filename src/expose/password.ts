import { FailureLimiter } from "../base/failure-limiter.ts";
import { LIMITS } from "../base/limits.ts";
import { limited } from "../telemetry/log.ts";

const logFailure = limited("warn", "wrong passwords");

function digest(password: string | Uint8Array): Uint8Array {
  return Bun.CryptoHasher.hash("sha256", password);
}

/** HTTP Basic (RFC 7617), with any user name. */
export class Password {
  private readonly digest: Uint8Array;
  private readonly failures = new FailureLimiter(LIMITS.passwordFailuresPerMinute);

  constructor(password: string) {
    this.digest = digest(password);
  }

  /**
   * Returns the status to refuse with, if any. An address that has guessed too often is refused even if it now guesses
   * right.
   */
  check(authorization: string | undefined, address: string, site: string): 401 | 429 | undefined {
    const encoded = /^basic +(\S+)$/i.exec(authorization ?? "")?.[1];
    if (!encoded) return 401;
    if (this.failures.isBlocked(address)) return 429;
    const given = Buffer.from(encoded, "base64");
    if (given.includes(":") && crypto.timingSafeEqual(digest(given.subarray(given.indexOf(":") + 1)), this.digest))
      return undefined;
    this.failures.failed(address);
    logFailure("A site's visitor gave a wrong password", { address, site });
    return 401;
  }
}
