import type { X509Certificate } from "node:crypto";
import type { Socket, SocketHandler } from "bun";
import { canonicalIp } from "../event/address.ts";
import { codeOf, messageOf } from "../event/errors.ts";
import { LIMITS } from "../event/limits.ts";
import type { Role } from "../event/types.ts";
import { faultOf } from "./certificate.ts";
import type { Farewell, Pipe } from "./pipe.ts";
import type { Transport } from "./writer.ts";

/** Whatever reads a connection: a pipe, or one side of an enrolment. */
export interface Sink {
  receive(bytes: Uint8Array): void;
  /** The socket has room again. */
  writable(): void;
  lost(reason: string): void;
}

export function sinkOf(pipe: Pipe): Sink {
  return {
    receive: (bytes) => pipe.receive(bytes),
    writable: () => pipe.writer.flush(),
    lost: (reason) => pipe.close({ code: "lost", reason }),
  };
}

/** One TLS socket, dialled or accepted. Bytes that arrive before a sink is attached wait for it. */
export class Connection implements Transport {
  socket: Socket<Connection> | undefined;
  address = "";
  /** Why it closed, once it has. */
  lostReason: string | undefined;
  private sink: Sink | undefined;
  private early: Uint8Array[] = [];
  private earlyBytes = 0;
  private verifyError: Error | null = null;

  constructor(private readonly hooks: { secured(): void; closed(reason: string): void }) {}

  /** Empty if either side offered none. */
  get alpn(): string {
    return this.socket?.alpnProtocol || "";
  }

  get certificate(): X509Certificate | undefined {
    return this.socket?.getPeerX509Certificate() ?? undefined;
  }

  /** Why the peer's certificate must not be trusted as `role`, worded to follow "the certificate". */
  distrust(certificate: X509Certificate, role: Role): { code: Farewell["code"]; fault: string } | undefined {
    // Bun reports success for any finished handshake; only `authorized` covers the certificate.
    const trusted = this.socket?.authorized === true && !this.verifyError;
    const cause = codeOf(this.verifyError);
    if (/ISSUER|SELF_SIGNED|LEAF_SIGNATURE|SIGNATURE_FAILURE/.test(cause)) {
      return {
        code: "certificate",
        fault: `was not issued by a CA that the ${role === "client" ? "server" : "client"} trusts`,
      };
    }
    const fault = faultOf(certificate, role);
    if (fault || trusted) return fault;
    return { code: "certificate", fault: `failed verification (${this.verifyError?.message ?? "no reason given"})` };
  }

  attach(sink: Sink): void {
    this.sink = sink;
    for (const bytes of this.early.splice(0)) sink.receive(bytes);
    if (this.lostReason !== undefined) sink.lost(this.lostReason);
  }

  write(bytes: Uint8Array): number {
    return this.socket?.write(bytes) ?? 0;
  }

  end(): void {
    this.socket?.end();
  }

  terminate(reason = "it was closed from this end"): void {
    const { socket } = this;
    this.lose(reason);
    socket?.terminate();
  }

  opened(socket: Socket<Connection>): void {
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

  static readonly handlers: SocketHandler<Connection> = {
    open: (socket) => socket.data.opened(socket),
    handshake(socket, success, error): void {
      const connection = socket.data;
      if (connection.lostReason !== undefined) return;
      connection.socket = socket;
      connection.verifyError = error;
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
