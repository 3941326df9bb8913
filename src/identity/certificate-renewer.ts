import { X509Certificate } from "node:crypto";
import { messageOf } from "../base/errors.ts";
import { DAY_MS, day } from "../base/time.ts";
import { PUBLIC, replaceFile } from "../storage/files.ts";
import { log } from "../telemetry/log.ts";
import { nameOf } from "../transport/certificate.ts";
import type { Identity, IdentityPaths } from "./identity.ts";
import { isRenewalDue, renewalAdvice } from "./identity.ts";
import type { IdentityFiles } from "./identity-files.ts";

const CHECK_MS = 3_600_000;

/** Renews a node's built-in certificate, and warns of the expiries that it cannot renew. */
export class CertificateRenewer {
  private readonly timer = setInterval(() => void this.check(), CHECK_MS).unref();
  private readonly paths: IdentityPaths;
  private renewing = false;
  private warnedOn = "";

  /** `ask` gives a new certificate for the same key, or `undefined` while there is nobody to ask. */
  constructor(
    private readonly files: IdentityFiles,
    private readonly ask: (identity: Identity) => Promise<string> | undefined,
  ) {
    this.paths = files.paths;
  }

  /** Runs hourly, and whenever there may newly be somebody to ask. */
  async check(): Promise<void> {
    const { identity } = this.files;
    if (identity.builtIn && isRenewalDue(identity.certificate) && !this.renewing) {
      this.renewing = true;
      await this.renew(identity).catch((error) =>
        log.warn(`Cannot renew this ${this.paths.role}'s certificate yet: ${messageOf(error)}`),
      );
      this.renewing = false;
    }
    if (this.warnedOn !== day(Date.now())) this.warnOfExpiry();
  }

  stop(): void {
    clearInterval(this.timer);
  }

  private async renew(identity: Identity): Promise<void> {
    const pem = await this.ask(identity);
    if (pem === undefined) return;
    const renewed = new X509Certificate(pem);
    const trusted = identity.authorities.some((ca) => renewed.verify(ca.publicKey));
    if (!trusted || !renewed.checkPrivateKey(identity.key))
      throw new Error("the answer is not a certificate for this key from this CA");
    replaceFile(this.paths.crt, pem, PUBLIC);
    log.info("Renewed the certificate", { expires: day(renewed.validToDate) });
    await this.files.reload();
  }

  private warnOfExpiry(): void {
    const { identity } = this.files;
    for (const certificate of [identity.certificate, ...identity.authorities]) {
      const { validFromDate, validToDate } = certificate;
      // A short-lived certificate is meant to be near its end, until the last quarter of its life.
      const notice = Math.min(30 * DAY_MS, (validToDate.getTime() - validFromDate.getTime()) / 4);
      if (validToDate.getTime() - Date.now() > notice) continue;
      this.warnedOn = day(Date.now());
      const own = certificate === identity.certificate;
      const what = own ? `This ${this.paths.role}'s certificate` : `The CA certificate "${nameOf(certificate)}"`;
      log.warn(
        `${what} expires on ${day(validToDate)}. ${own ? renewalAdvice(identity, this.paths.role) : `Add its successor to ${this.paths.ca}.`}`,
      );
    }
  }
}
