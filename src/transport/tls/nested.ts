import type { X509Certificate } from "node:crypto";
import { Duplex } from "node:stream";
import * as tls from "node:tls";
import { ignore, messageOf } from "../../base/errors.ts";
import { EMPTY } from "../../event/body.ts";
import { Backlog } from "../backlog.ts";
import type { Carrier, SecureConnection } from "../connection.ts";
import { HeldConnection } from "../held-connection.ts";
import { NO_TICKETS } from "../socket-connection.ts";

/** What is encrypted at once. Some proxies hold each WebSocket message whole, and refuse those of a megabyte. */
const PIECE_BYTES = 256 * 1024;

export function contextOf({ key, cert, ca }: Pick<Bun.TLSOptions, "key" | "cert" | "ca">): tls.SecureContext {
  const credentials = { key, cert, ca } as tls.SecureContextOptions;
  return tls.createSecureContext({ ...credentials, allowPartialTrustChain: true, secureOptions: NO_TICKETS });
}

/** TLS over a connection that is no plain socket: inside a WebSocket, or inside the TLS to a proxy. */
export class NestedTls extends HeldConnection implements SecureConnection {
  private readonly tls: tls.TLSSocket;
  /** The ciphertext that the outer connection has not taken. Nothing more is encrypted while any of it waits. */
  private readonly backlog: Backlog;
  private ending = false;
  /** The last write was not taken whole, so the sink waits to hear of room. */
  private refused = false;

  /** `secure` starts TLS on a stream, as a client if this end `dialled`. */
  constructor(
    private readonly outer: Carrier,
    dialled: boolean,
    secure: (stream: Duplex) => tls.TLSSocket,
    private readonly hooks: { ready(): void; closed(reason: string): void },
  ) {
    super();
    this.backlog = new Backlog(outer);
    const ciphertext = new Duplex({
      read: ignore,
      write: (bytes, _, done) => {
        if (this.lostReason === undefined && !this.ending) this.backlog.write(bytes);
        done();
      },
    }).on("error", ignore);
    this.tls = secure(ciphertext)
      .once(dialled ? "secureConnect" : "secure", hooks.ready)
      .on("data", (bytes: Buffer) => this.received(bytes))
      .on("error", (error) => this.terminate(`the TLS handshake failed (${messageOf(error)})`))
      .on("end", () => this.terminate("the other side closed the connection"));
    outer.attach({
      receive: (bytes) => void ciphertext.push(bytes),
      writable: () => this.flush(),
      // What has arrived, such as the reason for a refusal, is decrypted first.
      lost: (reason) => void setImmediate(() => this.terminate(reason)),
    });
  }

  /** Shakes hands as a client. As on a socket, the certificate is still to be judged. Rejects with the cause. */
  static connect(outer: Carrier, options: Bun.TLSOptions): Promise<NestedTls> {
    const settings = {
      secureContext: contextOf(options),
      ALPNProtocols: Buffer.from(String(options.ALPNProtocols), "latin1"),
      servername: options.serverName || undefined,
      rejectUnauthorized: false,
      checkServerIdentity: () => undefined,
    };
    return new Promise((resolve, reject) => {
      const connection: NestedTls = new NestedTls(outer, true, (socket) => tls.connect({ ...settings, socket }), {
        ready: () => resolve(connection),
        closed: (reason) => reject(new Error(reason)),
      });
    });
  }

  get address(): string {
    return this.outer.address;
  }

  get alpn(): string {
    return this.tls.alpnProtocol || "";
  }

  get certificate(): X509Certificate | undefined {
    return this.lostReason === undefined ? (this.tls.getPeerX509Certificate() ?? undefined) : undefined;
  }

  get verifyError(): Error | undefined {
    const { authorized, authorizationError } = this.tls;
    const code = String(authorizationError ?? "no reason given");
    return authorized === true && !authorizationError ? undefined : Object.assign(new Error(code), { code });
  }

  write(bytes: Uint8Array): number {
    let at = 0;
    while (at < bytes.length && this.backlog.isEmpty && this.lostReason === undefined) {
      if (this.tls.writableLength > PIECE_BYTES) break;
      const piece = bytes.subarray(at, at + PIECE_BYTES);
      // The piece is copied, since the stream keeps what it cannot encrypt at once.
      this.tls.write(Buffer.from(piece), this.written);
      at += piece.length;
    }
    this.refused = at < bytes.length;
    return at;
  }

  pause(): void {
    this.outer.pause?.();
  }

  resume(): void {
    this.outer.resume?.();
  }

  end(): void {
    this.tls.write(EMPTY, () => {
      this.ending = true;
      this.flush();
    });
  }

  terminate(reason = "it was closed from this end"): void {
    if (this.lostReason !== undefined) return;
    this.lostReason = reason;
    this.outer.terminate(reason);
    this.tls.destroy();
    this.sink?.lost(reason);
    this.hooks.closed(reason);
  }

  private readonly written = (): void => {
    if (!this.refused || !this.backlog.isEmpty) return;
    this.refused = false;
    this.sink?.writable();
  };

  private flush(): void {
    if (!this.backlog.flush()) return;
    if (this.ending) this.outer.end();
    else this.written();
  }
}
