import type { X509Certificate } from "node:crypto";
import type { Socket, SocketHandler, TCPSocketListener } from "bun";
import { canonicalIp, type HostPort } from "../base/address.ts";
import { codeOf, ignore, messageOf } from "../base/errors.ts";
import type { Ends } from "../event/ends.ts";
import { resetIfKilled } from "../runtime/libc.ts";
import { type CertificateFault, sniFor } from "./tls/certificate.ts";
import { distrust } from "./tls/trust.ts";

/** Where a service listens, and for `https://`, what its certificate must be. */
export interface ServiceAddress {
  readonly place: { readonly unix: string } | { readonly hostname: string; readonly port: number };
  readonly tls?: {
    readonly serverName: string;
    /** The certificates to trust in place of the public CAs. */
    readonly trusted: readonly X509Certificate[] | undefined;
    /** Leaves out of an error the advice on how to mend the forward. */
    readonly withoutAdvice?: boolean;
  };
}

/** Whoever is using the socket at the moment. */
export interface SocketReader {
  data(bytes: Buffer): void;
  /** The service has sent all that it will. It may still be reading. */
  ended(): void;
  /** Neither direction works any more. */
  closed(cause: string): void;
}

/** A connection whose two directions end separately. */
export interface DuplexSocket {
  reader: SocketReader;
  /**
   * Gives true once the kernel has all the bytes, and false if the other end takes no more. Only one write may be in
   * progress at a time.
   */
  write(bytes: Uint8Array): boolean | Promise<boolean>;
  pause(): void;
  resume(): void;
  /** Says that nothing more will be written. */
  shutdown(): void;
  /** Closes the connection. What was written still arrives. */
  close(): void;
  /** Resets the connection, so that the other end cannot take data that was cut short for whole. */
  reset(): void;
  /**
   * Prepares a long-lived connection. The kernel then looks for a peer that has vanished and, where it can, resets the
   * connection if this process dies.
   */
  keepAlive(): void;
}

export const KEEP_ALIVE_MS = 60_000;
const NOBODY: SocketReader = { data: ignore, ended: ignore, closed: ignore };
const CONNECT_MS = 10_000;

const CAUSES: Record<string, string> = {
  ECONNREFUSED: "nothing listens there",
  ENOENT: "its socket does not exist",
  EACCES: "permission was denied",
  ENOTFOUND: "its name does not resolve",
};

const ADVICE: Partial<Record<CertificateFault["kind"], string>> = {
  foreign: ". Give it, or its CA's, as `ca` in the forward's table",
  name: ". Set `serverName` in the forward's table",
};

function tlsFault(
  socket: Socket<StreamSocket>,
  error: Error | null,
  tls: ServiceAddress["tls"] & {},
): string | undefined {
  const certificate = socket.getPeerX509Certificate();
  if (!certificate) return `TLS did not start: ${error?.message ?? "no reason given"}. Does it speak plain http://?`;
  const verifyError = error ?? (socket.authorized ? undefined : new Error("no reason given"));
  const found = distrust({ certificate, verifyError }, { role: "server", name: tls.serverName, pinned: tls.trusted });
  return found && `its certificate ${found.fault}${(!tls.withoutAdvice && ADVICE[found.kind]) || ""}`;
}

/** One connection to a service, or to a port. */
export class StreamSocket implements DuplexSocket {
  private socket: Socket<StreamSocket> | undefined;
  /** What the kernel has not taken yet. Bun's sockets buffer nothing. */
  private backlog: { bytes: Uint8Array; done: (sent: boolean) => void } | undefined;
  /**
   * A failed write is remembered because it uses up the kernel's report of a reset, which then reads as a clean end.
   */
  private writeFailed = false;
  private shut = false;
  private lasting = false;
  private paused = false;
  private over = false;

  private constructor(
    public reader: SocketReader,
    private readonly tls: ServiceAddress["tls"],
    private readonly onReady: () => void,
  ) {}

  /**
   * Connects to a service. If that fails, it rejects with the cause, and nothing has been sent. The caller must set
   * `reader` before it yields, or in `onOpen`.
   */
  static connect(address: ServiceAddress, onOpen?: (socket: StreamSocket) => void): Promise<StreamSocket> {
    const { promise, resolve, reject } = Promise.withResolvers<StreamSocket>();
    const closed = (cause: string): void => reject(new Error(CAUSES[cause] ? `${cause}: ${CAUSES[cause]}` : cause));
    const early = (): void => data.fail("it closed the connection, or spoke first");
    const data: StreamSocket = new StreamSocket({ data: early, ended: early, closed }, address.tls, () => {
      onOpen?.(data);
      resolve(data);
    });
    const timer = setTimeout(() => data.fail(`nothing answered within ${CONNECT_MS / 1000} s`), CONNECT_MS);
    const tls = address.tls && {
      serverName: sniFor(address.tls.serverName),
      ca: address.tls.trusted?.join(""),
      // The certificate is judged after the handshake, where the reason can be put in words.
      rejectUnauthorized: false,
      allowPartialTrustChain: true,
    };
    const options = { ...address.place, data, socket: StreamSocket.handlers, allowHalfOpen: true, tls };
    Promise.try(() => Bun.connect(options as Bun.TCPSocketConnectOptions<StreamSocket>)).catch((error) =>
      data.fail(codeOf(error) || messageOf(error)),
    );
    return promise.finally(() => clearTimeout(timer));
  }

  /** Listens on a port. `accepted` must set the `reader` of each socket that it gets. */
  static listen(
    { host, port }: HostPort,
    accepted: (socket: StreamSocket, ends: Ends) => void,
  ): TCPSocketListener<StreamSocket> {
    const open = (socket: Socket<StreamSocket>): void => {
      socket.data = new StreamSocket(NOBODY, undefined, () =>
        accepted(socket.data, {
          source: { host: canonicalIp(socket.remoteAddress ?? "") ?? "", port: socket.remotePort ?? 0 },
          destination: { host: canonicalIp(socket.localAddress ?? "") ?? "", port },
        }),
      );
      StreamSocket.handlers.open?.(socket);
    };
    return Bun.listen({
      hostname: host,
      port,
      exclusive: true,
      allowHalfOpen: true,
      socket: { ...StreamSocket.handlers, open },
    });
  }

  write(bytes: Uint8Array): boolean | Promise<boolean> {
    const taken = this.socket?.write(bytes) ?? -1;
    if (taken === bytes.length) return true;
    this.writeFailed ||= taken < 0;
    if (taken < 0) return false;
    return new Promise((done) => {
      this.backlog = { bytes: bytes.subarray(taken), done };
    });
  }

  pause(): void {
    if (!this.paused) this.socket?.pause();
    this.paused = true;
  }

  resume(): void {
    if (this.paused) this.socket?.resume();
    this.paused = false;
  }

  keepAlive(): void {
    this.socket?.setKeepAlive(true, KEEP_ALIVE_MS);
    this.lasting = true;
    resetIfKilled(this.socket, true);
  }

  shutdown(): void {
    this.shut = true;
    if (this.lasting) resetIfKilled(this.socket, false);
    this.socket?.shutdown();
  }

  close(): void {
    if (this.lasting) resetIfKilled(this.socket, false);
    this.release()?.close();
  }

  reset(): void {
    this.release()?.terminate();
  }

  private release(): Socket<StreamSocket> | undefined {
    const { socket, backlog } = this;
    this.over = true;
    this.socket = this.backlog = undefined;
    backlog?.done(false);
    return socket;
  }

  private fail(cause: string): void {
    if (this.over) return;
    this.reset();
    this.reader.closed(cause);
  }

  private drain(): void {
    const { backlog } = this;
    this.backlog = undefined;
    if (backlog) Promise.resolve(this.write(backlog.bytes)).then(backlog.done);
  }

  private static readonly handlers: SocketHandler<StreamSocket> = {
    open(socket): void {
      const self = socket.data;
      self.socket = socket;
      socket.setNoDelay(true);
      if (self.over) self.reset();
      else if (!self.tls) self.onReady();
    },
    handshake(socket, _, error): void {
      const self = socket.data;
      const fault = self.tls && tlsFault(socket, error, self.tls);
      if (fault) self.fail(fault);
      else self.onReady();
    },
    data({ data: self }, bytes): void {
      if (!self.over) self.reader.data(bytes);
    },
    drain: (socket) => socket.data.drain(),
    end({ data: self }): void {
      if (self.writeFailed) self.fail("ECONNRESET");
      else if (!self.over) self.reader.ended();
    },
    close({ data: self }, error): void {
      // After a shutdown from this end, the other end's shutdown comes as a close with no `end` event.
      if (!self.shut || error || self.writeFailed || self.over) self.fail(codeOf(error) || "it closed the connection");
      else if (self.release()) self.reader.ended();
    },
    error: (socket, error) => socket.data.fail(codeOf(error) || messageOf(error)),
    connectError: (socket, error) => socket.data.fail(codeOf(error) || messageOf(error)),
  };
}
