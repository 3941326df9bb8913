import { X509Certificate } from "node:crypto";
import { messageOf } from "../base/errors.ts";
import { DAY_MS, day } from "../base/time.ts";
import { PUBLIC, replaceFile } from "../storage/files.ts";
import { log } from "../telemetry/log.ts";
import { isInDate, nameOf } from "../transport/tls/certificate.ts";
import { type Identity, type IdentityPaths, isRenewalDue, renewalAdvice } from "./identity.ts";
import type { IdentityFiles } from "./identity-files.ts";

/** Often, since the clock may be put right at any moment. */
const CHECK_MS = 2000;
/** A clock that is wrong makes each new certificate look due at once, and each would mean a new pipe. */
const PAUSE_MS = { renewed: 3_600_000, failed: 60_000 };

/** Renews a node's built-in certificate, and warns of the expiries that it cannot renew. */
export class CertificateRenewer {
  private readonly timer = setInterval(() => void this.check(false), CHECK_MS).unref();
  private readonly paths: IdentityPaths;
  private renewing = false;
  private last = { outcome: "failed" as keyof typeof PAUSE_MS, at: Number.NEGATIVE_INFINITY, clock: 0 };
  private warnedOn = "";

  /** `ask` gives a new certificate for the same key, or `undefined` while there is nobody to ask. */
  constructor(
    private readonly files: IdentityFiles,
    private readonly ask: (identity: Identity) => Promise<string> | undefined,
  ) {
    this.paths = files.paths;
  }

  /** Runs by itself, and is called whenever there may newly be somebody to ask. */
  async check(news = true): Promise<void> {
    await this.files.catchUp();
    const { identity } = this.files;
    const { outcome, at, clock } = this.last;
    const since = performance.now() - at;
    const clockMoved = Math.abs(Date.now() - clock - since) > DAY_MS;
    const rested = since > PAUSE_MS[outcome] || clockMoved || (news && outcome === "failed");
    if (identity.builtIn && isRenewalDue(identity.certificate) && rested && !this.renewing) {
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
    const asked = this.ask(identity);
    if (!asked) return;
    this.last = { outcome: "failed", at: performance.now(), clock: Date.now() };
    const pem = await asked;
    if (!this.files.identity.key.equals(identity.key)) throw new Error("the node has changed its key meanwhile");
    const renewed = new X509Certificate(pem);
    const trusted = identity.authorities.some((ca) => renewed.verify(ca.publicKey));
    if (!trusted || !renewed.checkPrivateKey(identity.key))
      throw new Error("the answer is not a certificate for this key from this CA");
    // Scripts are signed for a name, so a server must not be able to give a host another's.
    if (nameOf(renewed) !== nameOf(identity.certificate))
      throw new Error(`the answer is a certificate for another name, ${nameOf(renewed)}`);
    if (!isInDate(renewed))
      throw new Error(
        `the new one is valid from ${day(renewed.validFromDate)} to ${day(renewed.validToDate)}; check the clocks of both hosts`,
      );
    replaceFile(this.paths.crt, pem, PUBLIC);
    this.last.outcome = "renewed";
    log.info("Renewed the certificate", { expires: day(renewed.validToDate) });
    await this.files.reload();
  }

  private warnOfExpiry(): void {
    const { identity } = this.files;
    for (const certificate of [...identity.chain, ...identity.authorities]) {
      const { validFromDate, validToDate } = certificate;
      // A short-lived certificate is meant to be near its end, until the last quarter of its life.
      const notice = Math.min(30 * DAY_MS, (validToDate.getTime() - validFromDate.getTime()) / 4);
      if (validToDate.getTime() - Date.now() > notice) continue;
      this.warnedOn = day(Date.now());
      const own = certificate === identity.certificate;
      const what = own ? `This ${this.paths.role}'s certificate` : `The CA certificate "${nameOf(certificate)}"`;
      log.warn(
        `${what} ${isInDate(certificate) ? "expires" : "expired"} on ${day(validToDate)}. ${own ? renewalAdvice(identity, this.paths.role) : identity.chain.includes(certificate) ? `Put its successor in ${this.paths.crt}.` : `Add its successor to ${this.paths.ca}.`}`,
      );
    }
  }
}
