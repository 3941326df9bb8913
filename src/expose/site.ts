import { createSecureContext, type SecureContext } from "node:tls";
import { hostNameOf } from "../base/address.ts";
import { keepingLast } from "../base/last-result.ts";
import type { Network } from "../base/networks.ts";
import { anyOf } from "../base/networks.ts";
import { type Exposure, isSecure } from "../config/exposure.ts";
import { type KeyPair, readKeyPair, watchKeyPair } from "../transport/tls/served-certificate.ts";
import { targetAt } from "./hosts.ts";
import type { ExposingNode } from "./listener.ts";
import { Login } from "./login.ts";
import { Password } from "./password.ts";

/** One noun at `/`, for the visitors with one `Host`. */
export class Site {
  readonly password: Password | undefined;
  readonly login: Login | undefined;
  readonly secure: boolean;
  readonly isProxy: Network;
  readonly allows: Network;
  /** The certificate that was read from the site's `crt` and `key` files. */
  tls: { pair: KeyPair; context: SecureContext } | undefined;
  private readonly watcher: Timer | undefined;

  /** Throws `UserError`. */
  constructor(
    readonly exposure: Exposure,
    private readonly node: ExposingNode,
    onNewCertificate: () => void,
  ) {
    const { password, crt, key, auth, allow, trustProxy } = exposure;
    this.secure = isSecure(exposure);
    this.isProxy = anyOf(trustProxy);
    this.allows = allow ? anyOf(allow) : () => true;
    this.login = auth === undefined ? undefined : new Login(exposure, node.serviceAt(auth));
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

  /** The CLIENT that a visitor reaches with this `Host`. */
  readonly targetFor = keepingLast((host) => targetAt(this.exposure, hostNameOf(host), this.node.hosts));

  stop(): void {
    clearInterval(this.watcher);
  }
}
