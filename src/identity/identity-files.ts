import { messageOf } from "../base/errors.ts";
import { day } from "../base/time.ts";
import type { Settings } from "../config/table.ts";
import { watchFiles } from "../config/watch.ts";
import { log } from "../telemetry/log.ts";
import type { PeerCertificate } from "../transport/certificate.ts";
import type { Identity, IdentityPaths } from "./identity.ts";
import { loadIdentity, ownCaPath, pathsOf } from "./identity.ts";
import type { RevocationTest } from "./revocation-lists.ts";
import { loadRevocations } from "./revocation-lists.ts";

const WATCH_MS = 400;

/** The files changed and are sound. If a listener throws, the old identity stays. */
export type IdentityListener = (identity: Identity, credentialsChanged: boolean) => void;

/** A running node's key, certificates and CRL, as they now are on disk. */
export class IdentityFiles {
  readonly listeners: IdentityListener[] = [];
  readonly paths: IdentityPaths;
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

  /** By the CRL file. */
  revokes({ serial, der }: PeerCertificate): boolean {
    return this.revocations(serial, der);
  }

  async reload(): Promise<void> {
    const previous = { identity: this.identity, revocations: this.revocations };
    try {
      const revocations = await loadRevocations(this.settings.crl);
      this.identity = loadIdentity(pathsOf(this.settings), this.settings.keyPassphrase);
      this.revocations = revocations;
      const changed = !Bun.deepEquals(this.identity.credentials, previous.identity.credentials);
      for (const listener of this.listeners) listener(this.identity, changed);
      if (changed) log.info("Loaded new certificates", { expires: day(this.identity.certificate.validToDate) });
    } catch (error) {
      Object.assign(this, previous);
      log.warn("Keeping the certificates in use, because those on disk cannot be loaded", { detail: messageOf(error) });
    }
  }

  stop(): void {
    clearInterval(this.watcher);
  }
}
