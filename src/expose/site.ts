import { createSecureContext, type SecureContext } from "node:tls";
import { canonicalIp, isLocalName, isLoopback } from "../base/address.ts";
import { type Exposure, NAME_MARK } from "../config/exposure.ts";
import { type KeyPair, readKeyPair, watchKeyPair } from "../transport/tls/served-certificate.ts";
import { Password } from "./password.ts";

/** What `{name}` can stand for: never a glob, a selector or an address. */
const CLIENT_NAME = /^[a-z\d][\w.-]{0,254}$/;

/** One noun at `/`, for the visitors with one `Host`. */
export class Site {
  readonly password: Password | undefined;
  tls: { pair: KeyPair; context: SecureContext } | undefined;
  private readonly watcher: Timer | undefined;
  private readonly around: string[];

  /** Throws `UserError`. */
  constructor(
    readonly exposure: Exposure,
    private readonly localHosts: readonly string[],
    onNewCertificate: () => void,
  ) {
    const { host = "", password, crt, key } = exposure;
    this.around = host.split(NAME_MARK);
    this.password = password === undefined ? undefined : new Password(password);
    if (!crt || !key) return;
    const use = (pair: KeyPair): void => {
      this.tls = { pair, context: createSecureContext(pair) };
    };
    use(readKeyPair(crt, key));
    this.watcher = watchKeyPair(crt, key, (pair) => {
      use(pair);
      onNewCertificate();
    });
  }

  /** Lower for a site that takes fewer Hosts, and so is asked first. */
  get breadth(): number {
    const { host } = this.exposure;
    return host === undefined ? 1000 : this.around.length > 1 ? 999 - host.length : 0;
  }

  /** The CLIENT that a visitor of this host name reaches. Nothing if the name is not this site's. */
  targetFor(name: string): string | undefined {
    const { host, target, listen } = this.exposure;
    const [before = "", after] = this.around;
    if (host === undefined)
      return !name || !isLoopback(listen.host) || isLocalName(name, this.localHosts) ? target : undefined;
    if (after === undefined) return name === host ? target : undefined;
    const part =
      name.startsWith(before) && name.endsWith(after) ? name.slice(before.length, name.length - after.length) : "";
    const client = target.replace(NAME_MARK, () => part);
    return CLIENT_NAME.test(part) && !canonicalIp(client) ? client : undefined;
  }

  stop(): void {
    clearInterval(this.watcher);
  }
}
