import type { Socket, TCPSocketListener } from "bun";
import { formatHostPort, type HostPort } from "../../base/address.ts";
import { BindError } from "../bind-error.ts";
import { bindPort, IncomingConnections } from "../incoming-connections.ts";
import { SocketConnection, tlsOptions } from "../socket-connection.ts";
import type { Listener, ListenOptions } from "../transport.ts";
import type { Credentials } from "./certificate.ts";

/** Accepts TLS straight over TCP. */
export class TlsListener implements Listener {
  address: HostPort;
  private listener: TCPSocketListener<SocketConnection> | undefined;
  private credentials: Credentials;

  constructor(private readonly options: ListenOptions) {
    this.address = options.address;
    this.credentials = options.credentials;
    try {
      this.listen();
    } catch (error) {
      throw new BindError(error, formatHostPort(this.address), "--listen");
    }
  }

  /** `reload({tls})` does nothing in Bun, so the port is bound anew. */
  replaceCredentials(credentials: Credentials): void {
    if (!this.listener) return;
    const previous = this.credentials;
    this.listener.stop(false);
    try {
      this.credentials = credentials;
      this.listen();
    } catch (error) {
      this.credentials = previous;
      this.listen();
      throw error;
    }
  }

  stop(): void {
    this.listener?.stop(false);
    this.listener = undefined;
  }

  private get tls(): Bun.TLSOptions {
    return { ...tlsOptions(this.credentials, this.options.alpn), requestCert: true };
  }

  private listen(): void {
    const incoming = new IncomingConnections(this.options);
    // A PROXY header comes before TLS.
    const identifyFirst = async (socket: Socket<SocketConnection>): Promise<void> => {
      const connection = incoming.accept(socket);
      if (await incoming.identify(connection)) connection.startTls(this.tls, true);
    };
    this.listener = this.options.balancers.length
      ? bindPort(this.address, { ...SocketConnection.plainHandlers, open: (socket) => void identifyFirst(socket) })
      : bindPort(
          this.address,
          { ...SocketConnection.handlers, open: (socket) => void incoming.accept(socket) },
          this.tls,
        );
    this.address = { host: this.listener.hostname, port: this.listener.port };
  }
}
