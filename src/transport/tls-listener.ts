import type { Socket, TCPSocketListener } from "bun";
import type { HostPort } from "../base/address.ts";
import { formatHostPort } from "../base/address.ts";
import { codeOf } from "../base/errors.ts";
import { explainBindError } from "./bind-error.ts";
import type { Credentials } from "./certificate.ts";
import { TlsConnection, tlsOptions } from "./tls-connection.ts";
import type { Listener, ListenOptions } from "./transport.ts";
import { handshakeFault } from "./trust.ts";

/** Accepts TLS straight over TCP. */
export class TlsListener implements Listener {
  address: HostPort;
  private listener: TCPSocketListener<TlsConnection> | undefined;
  private credentials: Credentials;

  constructor(private readonly options: ListenOptions) {
    this.address = options.address;
    this.credentials = options.credentials;
    try {
      this.listen();
    } catch (error) {
      throw explainBindError(error, formatHostPort(this.address), "--listen");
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

  private listen(): void {
    const bind = (hostname: string): TCPSocketListener<TlsConnection> =>
      Bun.listen<TlsConnection>({
        hostname,
        port: this.address.port,
        exclusive: true,
        socket: { ...TlsConnection.handlers, open: (socket) => this.accept(socket) },
        tls: { ...tlsOptions(this.credentials, this.options.alpn), requestCert: true },
      });
    try {
      this.listener = bind(this.address.host || "::");
    } catch (error) {
      if (this.address.host || codeOf(error) === "EADDRINUSE") throw error;
      this.listener = bind("0.0.0.0");
    }
    this.address = { host: this.listener.hostname, port: this.listener.port };
  }

  private accept(socket: Socket<TlsConnection>): void {
    const { handshakes, secured, refused } = this.options;
    const connection: TlsConnection = new TlsConnection({
      secured: () => secured(connection),
      closed(reason): void {
        handshakes.delete(connection);
        const fault = handshakeFault(reason);
        if (fault) refused(connection.address, fault);
      },
    });
    socket.data = connection;
    connection.opened(socket);
    handshakes.add(connection);
  }
}
