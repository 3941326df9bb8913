import type { Socket, TCPSocketListener } from "bun";
import { formatHostPort, type HostPort } from "../event/address.ts";
import { codeOf, messageOf, UserError } from "../event/errors.ts";
import { LIMITS } from "../event/limits.ts";
import { ALPN, alpnList } from "../wire/codec.ts";
import { FRAME } from "../wire/frame.ts";
import { type Credentials, type PeerCertificate, summarise } from "./certificate.ts";
import { Channel } from "./channel.ts";
import { Connection } from "./connection.ts";
import { openPipe, type PipeSettings } from "./open.ts";
import type { Farewell, PipeOwner } from "./pipe.ts";
import { encodeGoAway } from "./protocol2.ts";

export interface ListenerOptions extends PipeSettings {
  /** An empty host is every interface. */
  readonly address: HostPort;
  readonly owner: PipeOwner;
  /** Says why a client with a valid certificate may not connect all the same. */
  admit(certificate: PeerCertificate): Farewell | undefined;
  refused(address: string, reason: string): void;
  /** Serves one enrolment. The connection is closed at the handshake's deadline, if its client has not done so. */
  enrol(channel: Channel): void;
}

export function explainBindError(error: unknown, where: string, flag: string): UserError {
  const causes: Record<string, string> = {
    EADDRINUSE: "something else is listening there",
    EACCES: "permission was denied",
    EADDRNOTAVAIL: "this host has no such address",
  };
  return new UserError(
    `Cannot listen on ${where}: ${causes[codeOf(error)] ?? messageOf(error)}.\nChoose another address with ${flag}.`,
  );
}

/** Accepts connections, verifies their certificates and turns them into pipes. */
export class Listener {
  address: HostPort;
  private listener: TCPSocketListener<Connection> | undefined;
  /** Connections that are not yet pipes, by address and oldest first, each with its deadline. */
  private readonly greeting = new Map<string, Map<Connection, Timer>>();
  private count = 0;

  constructor(
    private readonly options: ListenerOptions,
    private credentials: Credentials,
  ) {
    this.address = options.address;
    try {
      this.listen();
    } catch (error) {
      throw explainBindError(error, formatHostPort(this.address), "--listen");
    }
  }

  get handshakes(): number {
    return this.count;
  }

  /** Open pipes stay. `reload({tls})` does nothing in Bun, so the port is bound anew. */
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

  /** Open pipes stay. */
  stop(): void {
    this.listener?.stop(false);
    this.listener = undefined;
    for (const each of [...this.greeting.values()]) for (const connection of [...each.keys()]) connection.terminate();
  }

  private listen(): void {
    const bind = (hostname: string): TCPSocketListener<Connection> =>
      Bun.listen<Connection>({
        hostname,
        port: this.address.port,
        exclusive: true,
        socket: { ...Connection.handlers, open: (socket) => this.accept(socket) },
        // Certificates are judged after the handshake, so that a refused client can be told why, and a new one enrol.
        tls: {
          ...this.credentials,
          requestCert: true,
          rejectUnauthorized: false,
          ALPNProtocols: alpnList(ALPN.pipe, ALPN.join),
        },
      });
    try {
      this.listener = bind(this.address.host || "::");
    } catch (error) {
      if (this.address.host || codeOf(error) === "EADDRINUSE") throw error;
      this.listener = bind("0.0.0.0");
    }
    this.address = { host: this.listener.hostname, port: this.listener.port };
  }

  private accept(socket: Socket<Connection>): void {
    const connection: Connection = new Connection({
      secured: () => this.secured(connection),
      closed: () => this.greeted(connection),
    });
    socket.data = connection;
    connection.opened(socket);
    const peers = this.greeting.get(connection.address) ?? new Map<Connection, Timer>();
    if (this.count >= LIMITS.handshakes && !this.evictFor(peers.size)) {
      connection.terminate();
      return;
    }
    this.greeting.set(connection.address, peers);
    peers.set(
      connection,
      setTimeout(() => connection.terminate(), this.options.heartbeats.silenceMs),
    );
    this.count++;
  }

  /**
   * Makes room for a newcomer whose address has `held` unfinished handshakes, if another address has more than its
   * share. Otherwise those under way must stay: in a stampede, each would be pushed out before it could finish.
   */
  private evictFor(held: number): boolean {
    let crowded: Map<Connection, Timer> | undefined;
    for (const peers of this.greeting.values()) if (peers.size > (crowded?.size ?? held + 1)) crowded = peers;
    crowded?.keys().next().value?.terminate();
    return crowded !== undefined;
  }

  private greeted(connection: Connection): void {
    const peers = this.greeting.get(connection.address);
    clearTimeout(peers?.get(connection));
    if (peers?.delete(connection)) this.count--;
    if (peers?.size === 0) this.greeting.delete(connection.address);
  }

  private secured(connection: Connection): void {
    if (connection.alpn === ALPN.join) {
      this.options.enrol(new Channel(connection));
      return;
    }
    const verdict = this.judge(connection);
    if ("reason" in verdict) {
      this.options.refused(connection.address, verdict.reason);
      // The client closes. A close from here could reset the connection before it has read why.
      if (connection.alpn === ALPN.pipe) new Channel(connection).send(FRAME.goAway, encodeGoAway(verdict));
      else connection.terminate();
      return;
    }
    const { owner } = this.options;
    const opened: PipeOwner["opened"] = (pipe) => {
      this.greeted(connection);
      return owner.opened(pipe);
    };
    openPipe(connection, verdict, "client", { ...owner, opened }, this.options);
  }

  private judge(connection: Connection): PeerCertificate | Farewell {
    const presented = connection.certificate;
    if (!presented) return { code: "certificate", reason: "the client presented no certificate" };
    const certificate = summarise(presented);
    const distrust = connection.distrust(presented, "client");
    if (distrust)
      return { code: distrust.code, reason: `the certificate of client "${certificate.name}" ${distrust.fault}` };
    return this.options.admit(certificate) ?? certificate;
  }
}
