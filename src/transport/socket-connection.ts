import type { X509Certificate } from "node:crypto";
import type { Socket, SocketHandler } from "bun";
import { canonicalIp } from "../base/address.ts";
import { codeOf, messageOf } from "../base/errors.ts";
import type { SecureConnection } from "./connection.ts";
import { HeldConnection } from "./held-connection.ts";
import type { Credentials } from "./tls/certificate.ts";

/** OpenSSL's `SSL_OP_NO_TICKET`. No pipe resumes a session, and the tickets would be a quarter of what a connection costs. */
export const NO_TICKETS = 0x4000;

/** One socket, dialled or accepted, with TLS or before it. */
export class SocketConnection extends HeldConnection implements SecureConnection {
  socket: Socket<SocketConnection> | undefined;
  address = "";
  private handshakeError: Error | null = null;

  /** TLS has started on a socket that was plain, whose handlers go on hearing the ciphertext. */
  private upgraded = false;

  /** `ready` is called when a plain socket has opened, and when TLS has shaken hands. */
  constructor(private readonly hooks: { ready(): void; closed(reason: string): void }) {
    super();
  }

  get alpn(): string {
    return this.socket?.alpnProtocol || "";
  }

  get certificate(): X509Certificate | undefined {
    return this.socket?.getPeerX509Certificate() ?? undefined;
  }

  get verifyError(): Error | undefined {
    // Bun reports success for any finished handshake; only `authorized` covers the certificate.
    return this.handshakeError ?? (this.socket?.authorized === true ? undefined : new Error("no reason given"));
  }

  /** Takes over a socket that is open already, such as one of a pair. */
  adopt(fd: number): void {
    const options = { fd, data: this, socket: SocketConnection.plainHandlers };
    Bun.connect(options as never).catch((error) => this.terminate(messageOf(error)));
  }

  /** Starts TLS on a socket that has been plain so far. */
  startTls(tls: Bun.TLSOptions, isServer: boolean): void {
    const options = { data: this, socket: SocketConnection.handlers, tls, isServer, initialData: this.takeEarly() };
    this.upgraded = true;
    const secure = this.socket?.upgradeTLS<SocketConnection>(options)[1];
    if (secure) this.opened(secure);
  }

  write(bytes: Uint8Array): number {
    return this.socket?.write(bytes) ?? 0;
  }

  pause(): void {
    this.socket?.pause();
  }

  resume(): void {
    this.socket?.resume();
  }

  end(): void {
    this.socket?.end();
  }

  terminate(reason = "it was closed from this end"): void {
    const { socket } = this;
    this.lose(reason);
    socket?.terminate();
  }

  opened(socket: Socket<SocketConnection>): void {
    if (this.lostReason !== undefined) {
      socket.terminate();
      return;
    }
    this.socket = socket;
    this.address ||= canonicalIp(socket.remoteAddress ?? "") ?? "";
    socket.setNoDelay(true);
  }

  private lose(reason: string): void {
    if (this.lostReason !== undefined) return;
    this.lostReason = reason;
    this.socket = undefined;
    this.sink?.lost(reason);
    this.hooks.closed(reason);
  }

  static readonly handlers: SocketHandler<SocketConnection> = {
    open: (socket) => socket.data.opened(socket),
    handshake(socket, success, error): void {
      const connection = socket.data;
      if (connection.lostReason !== undefined) return;
      connection.socket = socket;
      connection.handshakeError = error;
      if (success || socket.getPeerX509Certificate()) connection.hooks.ready();
      else connection.terminate(`the TLS handshake failed (${error?.message ?? "no reason given"})`);
    },
    data: (socket, bytes) => socket.data.received(bytes),
    drain: (socket) => socket.data?.sink?.writable(),
    close: (socket, error) => socket.data?.lose(error ? messageOf(error) : "the other side closed the connection"),
    error: (socket, error) => socket.data?.terminate(messageOf(error)),
    connectError: (socket, error) => socket.data?.lose(codeOf(error) || messageOf(error)),
  };

  static readonly plainHandlers: SocketHandler<SocketConnection> = {
    ...SocketConnection.handlers,
    handshake: undefined,
    open(socket): void {
      socket.data.opened(socket);
      if (socket.data.lostReason === undefined) socket.data.hooks.ready();
    },
    data: ({ data }, bytes) => (data.upgraded ? undefined : data.received(bytes)),
    drain: ({ data }) => (data.upgraded ? undefined : data.sink?.writable()),
  };
}

/** The length-prefixed form that Bun's TLS options take. */
function alpnList(...names: string[]): string {
  return names.map((name) => String.fromCharCode(name.length) + name).join("");
}

/** What both ends of a pipe ask of the runtime's TLS. */
export function tlsOptions(credentials: Partial<Credentials> | undefined, alpn: readonly string[]): Bun.TLSOptions {
  const options = {
    ...credentials,
    // Certificates are judged after the handshake, so that a refused peer can be told why, and a new client can enrol.
    rejectUnauthorized: false,
    // RFC 5280 section 6.1.1: any CA that the operator lists is a trust anchor, whether or not it is a root.
    allowPartialTrustChain: true,
    ALPNProtocols: alpnList(...alpn),
    secureOptions: NO_TICKETS,
  };
  return options;
}
