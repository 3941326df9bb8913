import { type AdminRoute, AdminTable } from "../admin/table.ts";
import { UsageError } from "../base/errors.ts";
import type { Settings } from "../config/table.ts";
import type { ExposedListeners } from "../expose/listeners.ts";
import { Front, type FrontRoutes } from "../front/front.ts";
import { Guard } from "../front/guard.ts";
import { loadMounts } from "../mounts/mounts.ts";
import { readKeyPair } from "../transport/tls/served-certificate.ts";
import { type LocalFront, startLocalFront } from "./local-front.ts";

/** What would keep `--expose` from starting, short of binding. Throws `UserError`. */
function checkExposures({ role, expose = [] }: Settings): void {
  for (const { to, target, crt, key } of expose) {
    if (role === "server" && !target)
      throw new UsageError(
        `A server cannot expose ${to}, which is its own.\nExpose that on a client, or here a noun under /client/.`,
      );
    if (crt && key) readKeyPair(crt, key);
  }
}

/** Throws `UserError` for settings with which no node would start. Returns the mounts. */
export function checkSettings(settings: Settings): ReturnType<typeof loadMounts> {
  new Guard(settings);
  checkExposures(settings);
  return loadMounts(settings);
}

/** Every way in for a node's callers: the front, the sites and ports, and the front of the commands on its host. */
export class Ingresses {
  /** Until the node has a site or a port, that code is not loaded. */
  private exposed: ExposedListeners | undefined;
  private local: LocalFront | undefined;

  private constructor(
    readonly front: Front,
    private readonly settings: Settings,
    private readonly routes: FrontRoutes & { admin: AdminTable },
  ) {}

  /** Throws `UserError`. */
  static async open(settings: Settings, routes: Ingresses["routes"]): Promise<Ingresses> {
    const ingresses = new Ingresses(await Front.start(settings, routes), settings, routes);
    await ingresses.expose(settings);
    return ingresses;
  }

  /** Requests in progress. */
  get pending(): number {
    return this.front.pending + (this.exposed?.pending ?? 0) + (this.local?.front.pending ?? 0);
  }

  /** Last of all, since a command takes the node's record to mean that it has started. */
  async openLocal(more: readonly AdminRoute[]): Promise<void> {
    const admin = new AdminTable([...more, ...this.routes.admin.routes]);
    this.local = await startLocalFront(this.settings, { ...this.routes, admin });
  }

  /** Throws `UserError`, and then is as it was. */
  async expose(settings: Settings): Promise<void> {
    const { expose = [], timeout, httpHost: hosts = [] } = settings;
    checkExposures(settings);
    const node = { route: this.routes.calls, timeoutMs: timeout * 1000, hosts };
    if (expose.length) this.exposed ??= new (await import("../expose/listeners.ts")).ExposedListeners(node);
    await this.exposed?.use(expose);
  }

  /** Takes no new connections. */
  close(): void {
    for (const each of [this.front, this.exposed, this.local]) each?.close();
  }
}
