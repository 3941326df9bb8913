import { formatHostPort, isLoopback } from "../base/address.ts";
import { ignore, UserError } from "../base/errors.ts";
import type { Exposure } from "../config/exposure.ts";
import { log } from "../telemetry/log.ts";
import { BindError } from "../transport/bind-error.ts";
import type { ExposedListener, ExposingNode } from "./listener.ts";
import { Port } from "./port.ts";

/** A port, a plain site and one with TLS cannot take each other's place on a listener. */
function keyOf({ listen, tcp, crt }: Exposure): string {
  return `${tcp ? "tcp" : crt ? "https" : "http"}://${formatHostPort(listen)}`;
}

function announce(exposure: Exposure): void {
  const { listen, host, to, password } = exposure;
  const what = `${to} on ${keyOf(exposure)}${host ? ` as ${host}` : ""}`;
  if (isLoopback(listen.host)) log.info(`Exposing ${what}`);
  else log.warn(`Exposing ${what}, to whoever can reach that address${password ? " and has the password" : ""}`);
}

/** All that a node exposes. */
export class ExposedListeners {
  private readonly open = new Map<string, ExposedListener>();
  /** Those that a reload has closed, and that still have visitors. */
  private closing: ExposedListener[] = [];
  private exposures: readonly Exposure[] = [];

  constructor(private readonly node: ExposingNode) {}

  get pending(): number {
    return [...this.open.values(), ...this.closing].reduce((sum, { pending }) => sum + pending, 0);
  }

  /** Listens as these say. Requests and connections in progress go on. Throws `UserError`, and then is as it was. */
  async use(exposures: readonly Exposure[]): Promise<void> {
    const before = this.exposures;
    await this.change(exposures).catch(async (error) => {
      await this.change(before).catch(ignore);
      throw error;
    });
    this.exposures = exposures;
    for (const each of exposures) if (!before.some((old) => Bun.deepEquals(old, each))) announce(each);
  }

  close(): void {
    for (const listener of this.open.values()) listener.close();
  }

  private async change(exposures: readonly Exposure[]): Promise<void> {
    const wanted = Map.groupBy(exposures, keyOf);
    this.closing = this.closing.filter(({ pending }) => pending);
    for (const [key, listener] of this.open) {
      if (wanted.has(key)) continue;
      listener.close();
      this.closing.push(listener);
      this.open.delete(key);
    }
    for (const [key, sharing] of wanted) {
      const listener = this.open.get(key);
      if (listener) listener.use(sharing);
      else this.open.set(key, await this.listen(sharing));
    }
  }

  private async listen(sharing: readonly Exposure[]): Promise<ExposedListener> {
    const first = sharing[0] as Exposure;
    try {
      if (first.tcp) return new Port(first, this.node);
      return await (await import("./site-listener.ts")).SiteListener.open(sharing, first.listen, this.node);
    } catch (error) {
      throw error instanceof UserError ? error : new BindError(error, formatHostPort(first.listen), "--expose");
    }
  }
}
