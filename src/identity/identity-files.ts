import { messageOf, UserError } from "../base/errors.ts";
import { day } from "../base/time.ts";
import type { Settings } from "../config/table.ts";
import { watchFiles } from "../config/watch.ts";
import { log } from "../telemetry/log.ts";
import { isInDate, type PeerCertificate } from "../transport/tls/certificate.ts";
import { type Identity, type IdentityPaths, loadIdentity, ownCaPath, pathsOf } from "./identity.ts";
import { loadRevocations, type RevocationTest } from "./revocation-lists.ts";

const WATCH_MS = 400;

/** The files changed and are sound. If a listener throws, the old identity stays. */
export type IdentityListener = (identity: Identity, credentialsChanged: boolean) => void;

/** A running node's key, certificates and CRL, as they now are on disk. */
export class IdentityFiles {
  readonly listeners: IdentityListener[] = [];
  readonly paths: IdentityPaths;
  private waitingUntil = Number.POSITIVE_INFINITY;
  private readonly watcher: Timer;

  private constructor(
    private readonly settings: Settings,
    public identity: Identity,
    private revocations: RevocationTest,
  ) {
    this.paths = pathsOf(settings);
    const files = [
      this.paths.key,
      this.paths.crt,
      this.paths.ca,
      ownCaPath(settings),
      ...(settings.crl ? [settings.crl] : []),
    ];
    this.watcher = watchFiles(
      () => files,
      WATCH_MS,
      () => void this.reload(),
    );
  }

  /** Throws `UserError`. */
  static async open(settings: Settings): Promise<IdentityFiles> {
    const identity = loadIdentity(pathsOf(settings), settings.keyPassphrase);
    return new IdentityFiles(settings, identity, await loadRevocations(settings.crl));
  }

  /** Whether the file in `--crl` revokes this certificate. */
  revokes({ serial, der }: PeerCertificate): boolean {
    return this.revocations(serial, der);
  }

  /** The list and the certificates each load or stay on their own. Returns what could not be loaded. */
  async reload(): Promise<string[]> {
    const refusals: string[] = [];
    const keep = (what: string, error: unknown): void => {
      refusals.push(messageOf(error));
      log.warn(`Keeping the ${what} in use, because those on disk cannot be loaded`, { detail: messageOf(error) });
    };
    await loadRevocations(this.settings.crl).then(
      (revocations) => {
        this.revocations = revocations;
      },
      (error) => keep("revocations", error),
    );
    const previous = this.identity;
    try {
      this.identity = this.readNext();
      const changed = !Bun.deepEquals(this.identity.credentials, previous.credentials);
      for (const listener of this.listeners) listener(this.identity, changed);
      if (changed) log.info("Loaded new certificates", { expires: day(this.identity.certificate.validToDate) });
    } catch (error) {
      this.identity = previous;
      keep("certificates", error);
      for (const listener of this.listeners) listener(previous, false);
    }
    return refusals;
  }

  /** Loads a certificate that was put off because it was early, once its time has come. */
  async catchUp(): Promise<void> {
    if (Date.now() >= this.waitingUntil) await this.reload();
  }

  private readNext(): Identity {
    this.waitingUntil = Number.POSITIVE_INFINITY;
    const next = loadIdentity(pathsOf(this.settings), this.settings.keyPassphrase);
    if (isInDate(next.certificate) || !isInDate(this.identity.certificate)) return next;
    const from = next.certificate.validFromDate;
    this.waitingUntil = from.getTime();
    throw new UserError(`${this.paths.crt} is not valid until ${from.toISOString()}, and will be loaded then.`);
  }

  stop(): void {
    clearInterval(this.watcher);
  }
}
