import type { AdminRoute, AdminTable } from "../admin/table.ts";
import type { HostPort } from "../base/address.ts";
import { UsageError } from "../base/errors.ts";
import { NAME_MARK } from "../config/exposure.ts";
import type { Settings } from "../config/table.ts";
import type { FleetKnowledge } from "../expose/listener.ts";
import type { ExposedListeners } from "../expose/listeners.ts";
import { Front, type FrontRoutes } from "../front/front.ts";
import { Guard } from "../front/guard.ts";
import { loadMounts } from "../mounts/mounts.ts";
import { readCertificates } from "../transport/tls/pem.ts";
import { readKeyPair } from "../transport/tls/served-certificate.ts";
import { type LocalFront, startLocalFront } from "./local-front.ts";

/** What would keep `--expose` from starting, short of binding. Throws `UserError`. */
function checkExposures({ role, expose = [], acmeCa }: Settings): void {
  for (const { to, target, crt, key, acme } of expose) {
    if (acme && acmeCa) readCertificates(acmeCa, "--acme-ca");
    if (acme && role === "client" && target.includes(NAME_MARK))
      throw new UsageError(
        `Only a server knows which names ${to} may get certificates for.\nExpose it there, or give "crt" and "key". If this is a server's file, name the role, as in \`restpipe doctor server\`.`,
      );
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

/** A port that a node's settings have it listen on. */
export interface ListeningAddress extends HostPort {
  readonly id: string;
  readonly udp: boolean;
  readonly flag: string;
}

/** The addresses of the front, the sites and the ports. */
export function listeningAddressesOf({ http, expose = [] }: Pick<Settings, "http" | "expose">): ListeningAddress[] {
  const at = ({ host, port }: HostPort, flag: string, udp = false): ListeningAddress => {
    return { id: `${udp ? "udp" : "tcp"} ${host}:${port}`, host, port, udp, flag };
  };
  return [
    ...(http !== "off" && "port" in http ? [at(http, "--http")] : []),
    ...expose.map(({ listen, port }) => at(listen, "--expose", port === "udp")),
    ...expose.flatMap(({ redirect }) => (redirect ? at(redirect, "--expose") : [])),
  ];
}

/** Every way in for a node's callers: the front, the sites and ports, and the front of the commands on its host. */
export class Ingresses {
  /** Until the node has a site or a port, that code is not loaded. */
  private exposed: ExposedListeners | undefined;
  private local: LocalFront | undefined;
  /** The ids of those that it holds. */
  addresses: string[] = [];

  private constructor(
    readonly front: Front,
    private readonly settings: Settings,
    private readonly routes: FrontRoutes & { admin: AdminTable; fleet?: FleetKnowledge },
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
    const admin = this.routes.admin.with(more);
    this.local = await startLocalFront(this.settings, { ...this.routes, admin, local: true });
  }

  /** Throws `UserError`, and then is as it was. */
  async expose(settings: Settings): Promise<void> {
    const { expose = [], timeout, httpHost: hosts = [] } = settings;
    checkExposures(settings);
    if (expose.length && !this.exposed) {
      const { serviceAt } = await import("../mounts/forward.ts");
      const node = { route: this.routes.calls, timeoutMs: timeout * 1000, hosts, fleet: this.routes.fleet, serviceAt };
      this.exposed = new (await import("../expose/listeners.ts")).ExposedListeners(node);
    }
    await this.exposed?.use(expose, settings);
    this.addresses = listeningAddressesOf({ http: this.settings.http, expose }).map(({ id }) => id);
  }

  /** Gives the answer to an ACME challenge, when the CA has put it to another server of the cluster. */
  answerTo(token: string): string | undefined {
    return this.exposed?.answerTo(token);
  }

  /** Takes no new connections. */
  close(): void {
    for (const each of [this.front, this.exposed, this.local]) each?.close();
  }
}
