import { X509Certificate } from "node:crypto";
import type { Settings } from "../config/table.ts";
import { watchFiles } from "../config/watch.ts";
import { messageOf, UserError } from "../event/errors.ts";
import { day, nameOf, type PeerCertificate } from "../pipe/certificate.ts";
import { log } from "../telemetry/log.ts";
import { PUBLIC, replaceFile } from "./disk.ts";
import { type Identity, type IdentityPaths, isRenewalDue, loadIdentity, pathsOf, renewalAdvice } from "./identity.ts";
import { readBlocks } from "./pem.ts";

export interface KeeperHooks {
  /** The files changed and are sound. If this throws, the old identity stays. */
  changed(identity: Identity, previous: Identity): void;
  /** A new certificate for the same key, or `undefined` while there is nobody to ask. */
  renew(identity: Identity): Promise<string> | undefined;
}

type RevocationTest = (serial: string, der: Uint8Array) => boolean;

const DAY_MS = 86_400_000;
const CHECK_MS = 3_600_000;
const WATCH_MS = 400;

export async function loadRevocations(path: string | undefined): Promise<RevocationTest> {
  if (!path) return () => false;
  const lists = readBlocks(path, "the CRL", "X509 CRL").flatMap(({ label, der }) =>
    label === "X509 CRL" ? [der] : [],
  );
  try {
    if (!lists.length) throw new Error("it holds no revocation list");
    return (await import("./sign.ts")).readRevocations(lists);
  } catch (error) {
    throw new UserError(`Cannot read the CRL ${path}: ${messageOf(error)}.`);
  }
}

/** Keeps a running node's identity current: follows its files, renews it, and warns of what it cannot renew. */
export class Keeper {
  private readonly paths: IdentityPaths;
  private timers: Timer[] = [];
  private renewing = false;
  private warnedOn = "";

  private constructor(
    private readonly settings: Settings,
    private readonly hooks: KeeperHooks,
    public identity: Identity,
    private revocations: RevocationTest,
  ) {
    this.paths = pathsOf(settings);
  }

  static async start(settings: Settings, hooks: KeeperHooks): Promise<Keeper> {
    const paths = pathsOf(settings);
    const keeper = new Keeper(
      settings,
      hooks,
      loadIdentity(paths, settings.keyPassphrase),
      await loadRevocations(settings.crl),
    );
    const files = [paths.key, paths.crt, paths.ca, ...(settings.crl ? [settings.crl] : [])];
    keeper.timers = [
      watchFiles(
        () => files,
        WATCH_MS,
        () => void keeper.reload(),
      ),
      setInterval(() => void keeper.check(), CHECK_MS).unref(),
    ];
    return keeper;
  }

  /** By the CRL file. */
  revokes({ serial, der }: PeerCertificate): boolean {
    return this.revocations(serial, der);
  }

  async reload(): Promise<void> {
    const previous = { identity: this.identity, revocations: this.revocations };
    try {
      const revocations = await loadRevocations(this.settings.crl);
      this.identity = loadIdentity(this.paths, this.settings.keyPassphrase);
      this.revocations = revocations;
      this.hooks.changed(this.identity, previous.identity);
      if (Bun.deepEquals(this.identity.credentials, previous.identity.credentials)) return;
      log.info("Loaded new certificates", { expires: day(this.identity.certificate.validToDate) });
    } catch (error) {
      Object.assign(this, previous);
      log.warn("Keeping the certificates in use, because those on disk cannot be loaded", { detail: messageOf(error) });
    }
  }

  /** Runs hourly, and whenever there may newly be somebody to ask. */
  async check(): Promise<void> {
    const { identity } = this;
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
    for (const timer of this.timers) clearInterval(timer);
  }

  private async renew(identity: Identity): Promise<void> {
    const pem = await this.hooks.renew(identity);
    if (pem === undefined) return;
    const renewed = new X509Certificate(pem);
    const trusted = identity.authorities.some((ca) => renewed.verify(ca.publicKey));
    if (!trusted || !renewed.checkPrivateKey(identity.key))
      throw new Error("the answer is not a certificate for this key from this CA");
    replaceFile(this.paths.crt, pem, PUBLIC);
    log.info("Renewed the certificate", { expires: day(renewed.validToDate) });
    await this.reload();
  }

  private warnOfExpiry(): void {
    const { identity } = this;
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
