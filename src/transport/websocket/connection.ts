import { messageOf } from "../../base/errors.ts";
import { Backlog } from "../backlog.ts";
import type { Carrier, Sink } from "../connection.ts";
import { encodeFrame, FrameReader, OPCODE } from "./frames.ts";

/** RFC 6455 section 7.4.1. */
const CLOSE_CODES = { normal: Uint8Array.of(0x03, 0xe8), protocolError: Uint8Array.of(0x03, 0xea) };
/** How long a peer has to take the last frames. */
const CLOSING_MS = 5000;

/** The binary messages of a WebSocket that has been opened on `outer`, as one run of bytes. */
export class WebSocketConnection implements Carrier {
  lostReason: string | undefined;
  private sink: Sink | undefined;
  private readonly backlog: Backlog;
  /** The Close frame has been written, and nothing may follow it. */
  private closing = false;

  constructor(
    private readonly outer: Carrier,
    private readonly dialled: boolean,
  ) {
    this.backlog = new Backlog(outer);
  }

  get address(): string {
    return this.outer.address;
  }

  /** It is called only once, since a WebSocket has one reader for its whole life. */
  attach(sink: Sink): void {
    this.sink = sink;
    const frames = new FrameReader(!this.dialled, {
      data: (bytes) => this.lostReason ?? sink.receive(bytes),
      control: (opcode, payload) => {
        // Section 5.5.1: a Close is answered with a Close.
        if (opcode === OPCODE.close) this.leave(CLOSE_CODES.normal, "the other side closed the WebSocket");
        else if (opcode === OPCODE.ping && this.backlog.isEmpty) this.send(OPCODE.pong, payload);
      },
    });
    const receive = (bytes: Uint8Array): void => {
      try {
        if (this.lostReason === undefined) frames.push(bytes);
      } catch (error) {
        this.leave(CLOSE_CODES.protocolError, messageOf(error));
      }
    };
    this.outer.attach({ receive, writable: () => this.flush(), lost: (reason) => this.lose(reason) });
  }

  write(bytes: Uint8Array): number {
    if (!this.backlog.isEmpty) return 0;
    this.send(OPCODE.binary, bytes);
    return bytes.length;
  }

  pause(): void {
    this.outer.pause?.();
  }

  resume(): void {
    this.outer.resume?.();
  }

  end(code = CLOSE_CODES.normal): void {
    if (this.closing) return;
    this.send(OPCODE.close, code);
    this.closing = true;
    this.flush();
  }

  terminate(reason?: string): void {
    if (this.lostReason === undefined) this.outer.terminate(reason);
  }

  private leave(code: typeof CLOSE_CODES.normal, reason: string): void {
    this.lose(reason);
    this.end(code);
    setTimeout(() => this.outer.terminate(reason), CLOSING_MS).unref();
  }

  private lose(reason: string): void {
    if (this.lostReason !== undefined) return;
    this.lostReason = reason;
    this.sink?.lost(reason);
  }

  private send(opcode: number, payload: Uint8Array): void {
    if (!this.closing) this.backlog.write(encodeFrame(opcode, payload, this.dialled));
  }

  private flush(): void {
    if (!this.backlog.flush()) return;
    if (this.closing) this.outer.end();
    else this.sink?.writable();
  }
}
