import { formatHostPort, type HostPort, isLoopback } from "../base/address.ts";
import { ignore, UserError } from "../base/errors.ts";
import type { Exposure } from "../config/exposure.ts";
import { isSecure, NAME_MARK } from "../config/exposure.ts";
import { log } from "../telemetry/log.ts";
import { BindError } from "../transport/bind-error.ts";
import type { AcmeSettings } from "./acme/authority.ts";
import type { Certificates } from "./acme/certificates.ts";
import { cookieWarning, sharingCookies } from "./hosts.ts";
import type { ExposedListener, ExposingNode } from "./listener.ts";
import { Port } from "./port.ts";

/** One address to listen on. Bindings with the same `key` can take each other's place on a listener. */
interface Binding {
  readonly key: string;
  readonly address: HostPort;
  readonly exposures: readonly Exposure[];
  open(): Promise<ExposedListener>;
}

function urlOf(exposure: Exposure): string {
  return `${exposure.port ?? (isSecure(exposure) ? "https" : "http")}://${formatHostPort(exposure.listen)}`;
}

function bindingsOf(all: readonly Exposure[], node: ExposingNode): Binding[] {
  const own = Array.from(Map.groupBy(all, urlOf), ([url, exposures]): Binding => {
    const [first] = exposures as [Exposure];
    const open = async (): Promise<ExposedListener> => {
      if (first.port === "udp") return (await import("./udp-port.ts")).UdpPort.open(first, node);
      if (first.port) return new Port(exposures, node);
      return (await import("./site-listener.ts")).SiteListener.open(exposures, first.listen, node);
    };
    return { key: url, address: first.listen, exposures, open };
  });
  const redirecting = Map.groupBy(all, ({ redirect }) => redirect && formatHostPort(redirect));
  const redirects = [...redirecting].flatMap(([place, exposures]): Binding[] => {
    const address = exposures[0]?.redirect;
    if (!address) return [];
    const open = async (): Promise<ExposedListener> =>
      (await import("./redirector.ts")).Redirector.open(exposures, address, node);
    return [{ key: `redirect ${place}`, address, exposures, open }];
  });
  return [...own, ...redirects];
}

function announce(exposure: Exposure): void {
  const { listen, host, to, password, auth, allow, acme } = exposure;
  const what = `${to} on ${urlOf(exposure)}${host ? ` as ${host}` : ""}`;
  const conditions = [allow && "is in `allow`", password && "has the password", auth && "is logged in"].filter(Boolean);
  if (isLoopback(listen.host)) log.info(`Exposing ${what}`);
  else log.warn(`Exposing ${what}, to whoever ${["can reach that address", ...conditions].join(" and ")}`);
  if (acme && host?.includes(NAME_MARK))
    log.warn(`The name of each client that is visited as ${host} becomes public, in the CA's logs of certificates`);
}

/** All that a node exposes. */
export class ExposedListeners {
  private readonly open = new Map<string, ExposedListener>();
  /** The listeners that a reload has closed, and that still have visitors. */
  private closing: ExposedListener[] = [];
  private exposures: readonly Exposure[] = [];
  private certificates: Certificates | undefined;

  constructor(private readonly node: ExposingNode) {}

  get pending(): number {
    return [...this.open.values(), ...this.closing].reduce((sum, { pending }) => sum + pending, 0);
  }

  /**
   * Opens and closes listeners to match these exposures. Requests and connections in progress go on. Throws
   * `UserError`, after putting the previous listeners back.
   */
  async use(exposures: readonly Exposure[], settings: AcmeSettings): Promise<void> {
    const before = this.exposures;
    if (exposures.some(({ acme }) => acme))
      this.node.certificates = this.certificates ??= new (await import("./acme/certificates.ts")).Certificates(
        this.node.fleet,
      );
    await this.change(exposures).catch(async (error) => {
      await this.change(before).catch(ignore);
      throw error;
    });
    this.exposures = exposures;
    this.certificates?.use(exposures, settings);
    const fresh = exposures.filter((each) => !before.some((old) => Bun.deepEquals(old, each)));
    for (const each of fresh) announce(each);
    for (const pair of sharingCookies(exposures))
      if (pair.some((each) => fresh.includes(each))) log.warn(cookieWarning(pair));
  }

  answerTo(token: string): string | undefined {
    return this.certificates?.answerTo(token);
  }

  close(): void {
    for (const listener of this.open.values()) listener.close();
  }

  private async change(exposures: readonly Exposure[]): Promise<void> {
    const wanted = bindingsOf(exposures, this.node);
    this.closing = this.closing.filter(({ pending }) => pending);
    for (const [key, listener] of this.open) {
      if (wanted.some((binding) => binding.key === key)) continue;
      listener.close();
      this.closing.push(listener);
      this.open.delete(key);
    }
    for (const { key, address, exposures: sharing, open } of wanted) {
      const listener = this.open.get(key);
      if (listener) await listener.use(sharing);
      else
        this.open.set(
          key,
          await open().catch((error) => {
            throw error instanceof UserError ? error : new BindError(error, formatHostPort(address), "--expose");
          }),
        );
    }
  }
}
