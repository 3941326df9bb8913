import type { X509Certificate } from "node:crypto";
import { Duplex } from "node:stream";
import type { TLSSocket } from "node:tls";
import { ignore, messageOf } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { EMPTY } from "../../event/body.ts";
import type { Carrier, SecureConnection, Sink } from "../connection.ts";
import { encodeFrame, FrameReader, OPCODE } from "./frames.ts";

/** Some proxies hold each message whole, and refuse those of a megabyte. */
const MESSAGE_BYTES = 256 * 1024;

/** The pipe's own TLS, inside a WebSocket that has been opened on `outer`. */
export class WebSocketConnection implements SecureConnection {
  lostReason: string | undefined;
  private readonly tls: TLSSocket;
  private readonly ciphertext: Duplex;
  private sink: Sink | undefined;
  private readonly early: Uint8Array[] = [];
  /** Frames that the socket has not taken. Nothing more is encrypted while there are any. */
  private readonly backlog: Uint8Array[] = [];
  private ending = false;
  /** The last write was not taken whole, so the sink waits to hear of room. */
  private refused = false;

  /** `secure` starts TLS on a stream, as a client if this end `dialled`. */
  constructor(
    private readonly outer: Carrier,
    private readonly dialled: boolean,
    secure: (stream: Duplex) => TLSSocket,
    private readonly hooks: { ready(): void; closed(reason: string): void },
  ) {
    this.ciphertext = new Duplex({
      read: ignore,
      write: (bytes, _, done) => {
        this.send(OPCODE.binary, bytes);
        done();
      },
    }).on("error", ignore);
    this.tls = secure(this.ciphertext)
      .once(dialled ? "secureConnect" : "secure", hooks.ready)
      .on("data", (bytes: Buffer) => this.received(bytes))
      .on("error", (error) => this.terminate(`the TLS handshake failed (${messageOf(error)})`))
      .on("end", () => this.terminate("the other side closed the connection"));
    const frames = new FrameReader({
      data: (bytes) => void this.ciphertext.push(bytes),
      control: (opcode, payload) => {
        if (opcode === OPCODE.close) this.close("the other side closed the WebSocket");
        else if (opcode === OPCODE.ping && !this.backlog.length) this.send(OPCODE.pong, payload);
      },
    });
    const receive = (bytes: Uint8Array): void => {
      try {
        frames.push(bytes);
      } catch (error) {
        this.terminate(messageOf(error));
      }
    };
    outer.attach({ receive, writable: () => this.flush(), lost: (reason) => this.close(reason) });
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

  attach(sink: Sink): void {
    this.sink = sink;
    for (const bytes of this.early.splice(0)) sink.receive(bytes);
    if (this.lostReason !== undefined) sink.lost(this.lostReason);
  }

  write(bytes: Uint8Array): number {
    let at = 0;
    while (at < bytes.length && !this.backlog.length && this.lostReason === undefined) {
      if (this.tls.writableLength > MESSAGE_BYTES) break;
      const piece = bytes.subarray(at, at + MESSAGE_BYTES);
      // The stream keeps what it cannot encrypt at once.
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
      this.send(OPCODE.close, Uint8Array.of(0x03, 0xe8));
      this.ending = true;
      this.flush();
    });
  }

  terminate(reason = "it was closed from this end"): void {
    if (this.lostReason !== undefined) return;
    this.lostReason = reason;
    this.backlog.length = 0;
    this.outer.terminate(reason);
    this.tls.destroy();
    this.sink?.lost(reason);
    this.hooks.closed(reason);
  }

  private readonly written = (): void => {
    if (!this.refused || this.backlog.length) return;
    this.refused = false;
    this.sink?.writable();
  };

  /** What has arrived, such as the reason for a refusal, is decrypted first. */
  private close(reason: string): void {
    setImmediate(() => this.terminate(reason));
  }

  private received(bytes: Uint8Array): void {
    if (this.sink) this.sink.receive(bytes);
    else if (this.early.push(bytes) > 64) this.terminate("it sent too much too early");
  }

  private send(opcode: number, payload: Uint8Array): void {
    if (this.lostReason !== undefined || this.ending) return;
    const frame = encodeFrame(opcode, payload, this.dialled);
    const taken = this.backlog.length ? 0 : Math.max(0, this.outer.write(frame));
    if (taken < frame.length && this.backlog.push(Buffer.from(frame.subarray(taken))) > LIMITS.unsentAnswers)
      this.terminate("it does not read what it asks for");
  }

  private flush(): void {
    for (let frame = this.backlog[0]; frame; frame = this.backlog[0]) {
      const taken = Math.max(0, this.outer.write(frame));
      if (taken < frame.length) {
        this.backlog[0] = frame.subarray(taken);
        return;
      }
      this.backlog.shift();
    }
    if (this.ending) this.outer.end();
    else this.written();
  }
}
