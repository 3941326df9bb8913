import { UsageError } from "../base/errors.ts";
import type { Settings } from "../config/table.ts";
import type { Route } from "../event/types.ts";
import type { ExposedListeners } from "../expose/listeners.ts";
import { readKeyPair } from "../transport/tls/served-certificate.ts";
import type { Ingress } from "./shutdown.ts";

/** What would keep `--expose` from starting, short of binding. Throws `UserError`. */
export function checkExposures({ role, expose = [] }: Settings): void {
  for (const { to, target, crt, key } of expose) {
    if (role === "server" && !target)
      throw new UsageError(
        `A server cannot expose ${to}, which is its own.\nExpose that on a client, or here a noun under /client/.`,
      );
    if (crt && key) readKeyPair(crt, key);
  }
}

/** A node's sites and ports. Until it has one, it loads no code. */
export class Exposed implements Ingress {
  private listeners: ExposedListeners | undefined;

  constructor(private readonly route: Route) {}

  get pending(): number {
    return this.listeners?.pending ?? 0;
  }

  /** Throws `UserError`, and then is as it was. */
  async use(settings: Settings): Promise<void> {
    const { expose = [], timeout, httpHost = [] } = settings;
    checkExposures(settings);
    if (expose.length)
      this.listeners ??= new (await import("../expose/listeners.ts")).ExposedListeners({
        route: this.route,
        timeoutMs: timeout * 1000,
        hosts: httpHost,
      });
    await this.listeners?.use(expose);
  }

  close(): void {
    this.listeners?.close();
  }
}
