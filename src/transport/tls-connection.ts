import type { X509Certificate } from "node:crypto";
import type { Socket, SocketHandler } from "bun";
import { canonicalIp } from "../base/address.ts";
import { codeOf, messageOf } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import type { Credentials } from "./certificate.ts";
import type { SecureConnection, Sink } from "./connection.ts";

/** One TLS socket, dialled or accepted. Bytes that arrive before a sink is attached wait for it. */
export class TlsConnection implements SecureConnection {
  socket: Socket<TlsConnection> | undefined;
  address = "";
  lostReason: string | undefined;
  private sink: Sink | undefined;
  private early: Uint8Array[] = [];
  private earlyBytes = 0;
  private handshakeError: Error | null = null;

  constructor(private readonly hooks: { secured(): void; closed(reason: string): void }) {}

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

  attach(sink: Sink): void {
    this.sink = sink;
    for (const bytes of this.early.splice(0)) sink.receive(bytes);
    if (this.lostReason !== undefined) sink.lost(this.lostReason);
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

  opened(socket: Socket<TlsConnection>): void {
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

  static readonly handlers: SocketHandler<TlsConnection> = {
    open: (socket) => socket.data.opened(socket),
    handshake(socket, success, error): void {
      const connection = socket.data;
      if (connection.lostReason !== undefined) return;
      connection.socket = socket;
      connection.handshakeError = error;
      if (success || socket.getPeerX509Certificate()) connection.hooks.secured();
      else connection.terminate(`the TLS handshake failed (${error?.message ?? "no reason given"})`);
    },
    data({ data: connection }, bytes): void {
      if (connection.sink) connection.sink.receive(bytes);
      else if (connection.earlyBytes > LIMITS.greetingBytes) connection.terminate("it sent too much too early");
      else {
        connection.early.push(bytes);
        connection.earlyBytes += bytes.length;
      }
    },
    drain: (socket) => socket.data?.sink?.writable(),
    close: (socket, error) => socket.data?.lose(error ? messageOf(error) : "the other side closed the connection"),
    error: (socket, error) => socket.data?.terminate(messageOf(error)),
    connectError: (socket, error) => socket.data?.lose(codeOf(error) || messageOf(error)),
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
    // Certificates are judged after the handshake, so that a refused peer can be told why, and a new client enrol.
    rejectUnauthorized: false,
    // RFC 5280 section 6.1.1: any CA that the operator lists is a trust anchor, whether or not it is a root.
    allowPartialTrustChain: true,
    ALPNProtocols: alpnList(...alpn),
  };
  return options;
}
