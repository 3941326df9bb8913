import type { Endpoint } from "../base/address.ts";
import type { SecureConnection } from "./connection.ts";
import { dialTls } from "./tls/dial.ts";
import { TlsListener } from "./tls/listener.ts";
import type { DialOptions, Listener, ListenOptions, Transport } from "./transport.ts";

/** The transports, by the scheme of an endpoint. */
const TRANSPORTS: Record<string, () => Promise<Transport>> = {
  tls: async () => ({ dial: dialTls, listen: (options) => new TlsListener(options) }),
  ws: async () => (await import("./websocket/websocket.ts")).websocket,
  wss: async () => (await import("./websocket/websocket.ts")).websocket,
};

function transportFor({ scheme }: Endpoint): Promise<Transport> {
  return (TRANSPORTS[scheme ?? "tls"] as () => Promise<Transport>)();
}

/** Connects and shakes hands. Throws `DialError`. */
export async function dial(options: DialOptions): Promise<SecureConnection> {
  return (await transportFor(options.server)).dial(options);
}

/** Throws `UserError`. */
export async function listen(options: ListenOptions): Promise<Listener> {
  return (await transportFor(options.address)).listen(options);
}
