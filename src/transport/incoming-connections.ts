import type { Socket, SocketHandler, TCPSocketListener } from "bun";
import type { HostPort } from "../base/address.ts";
import { codeOf, messageOf } from "../base/errors.ts";
import type { Network } from "../base/networks.ts";
import type { Carrier, SecureConnection } from "./connection.ts";
import { parseProxyHeader } from "./proxy/proxy-protocol.ts";
import { SocketConnection } from "./socket-connection.ts";
import { explainAlert } from "./tls/alerts.ts";
import type { ListenOptions } from "./transport.ts";

/** Binds a port for pipes. An empty host is every interface, of both families if the host has them. */
export function bindPort<Data>(
  { host, port }: HostPort,
  socket: SocketHandler<Data>,
  tls?: Bun.TLSOptions,
): TCPSocketListener<Data> {
  const bind = (hostname: string): TCPSocketListener<Data> =>
    Bun.listen<Data>({ hostname, port, exclusive: true, socket, tls });
  try {
    return bind(host || "::");
  } catch (error) {
    if (host || codeOf(error) === "EADDRINUSE") throw error;
    return bind("0.0.0.0");
  }
}

/** What every listener does with a new connection: counts it among the handshakes, and finds out whose it is. */
export class IncomingConnections {
  constructor(private readonly options: ListenOptions) {}

  readonly isBalancer: Network = (address) => this.options.balancers.some((holds) => holds(address));

  /** Takes a new socket. If TLS shakes hands on this very socket, `secured` is called then. */
  accept(socket: Socket<SocketConnection>): SocketConnection {
    const connection: SocketConnection = new SocketConnection({
      ready: () => this.secured(connection),
      closed: (reason) => this.closed(connection, reason),
    });
    socket.data = connection;
    connection.opened(socket);
    this.options.handshakes.add(connection);
    return connection;
  }

  /** Believes the PROXY header of a balancer, and of nobody else. Resolves with false if the connection is over. */
  async identify(connection: SocketConnection): Promise<boolean> {
    // A connection has no address if it was reset before it was accepted, as HAProxy's checks are.
    if (!connection.address) connection.terminate();
    if (connection.lostReason !== undefined) return false;
    const believed = this.isBalancer(connection.address);
    try {
      const source = await connection.readPreface(parseProxyHeader);
      if (source !== undefined && !believed)
        throw new Error("it sent a PROXY header, and its address is not in --proxy-protocol");
      if (source) this.moveTo(connection, source);
    } catch (error) {
      if (connection.lostReason === undefined) this.options.refused(connection.address, messageOf(error));
      connection.terminate();
    }
    return connection.lostReason === undefined;
  }

  moveTo(connection: SocketConnection, address: string): void {
    this.options.handshakes.delete(connection);
    connection.address = address;
    this.options.handshakes.add(connection);
  }

  secured(connection: SecureConnection): void {
    // A balancer's health check may go as far as TLS.
    if (this.isBalancer(connection.address) && !connection.alpn && !connection.certificate) connection.end();
    else this.options.secured(connection);
  }

  closed(connection: Carrier, reason: string): void {
    this.options.handshakes.delete(connection);
    const fault = explainAlert("listener", reason);
    if (fault) this.options.refused(connection.address, fault);
  }
}
