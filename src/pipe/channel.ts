import { messageOf } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import type { SecureConnection, Sink } from "../transport/connection.ts";
import { type Frame, FrameDecoder, ProtocolError } from "../wire/frame.ts";
import { Writer } from "./writer.ts";

/** A connection that is not a pipe, and trades a few small frames: an enrolment, or a refusal. */
export class Channel implements Sink {
  private readonly writer: Writer;
  private readonly frames: Frame[] = [];
  private readonly decoder = new FrameDecoder(LIMITS.greetingBytes, (frame) => this.frames.push(frame));
  private received = 0;
  private wake: (() => void) | undefined;

  constructor(readonly connection: SecureConnection) {
    this.writer = new Writer(connection, true);
    connection.attach(this);
  }

  send(type: number, payload: Uint8Array): void {
    this.writer.send(type, 0, payload);
  }

  /** The next frame of one of these types. Rejects when the connection closes, which its deadline ensures. */
  async expect(...types: number[]): Promise<Frame> {
    for (;;) {
      const frame = this.frames.shift();
      if (frame && types.includes(frame.type)) return frame;
      if (frame) continue;
      if (this.connection.lostReason !== undefined) throw new Error(this.connection.lostReason);
      await new Promise<void>((resolve) => {
        this.wake = resolve;
      });
    }
  }

  receive(bytes: Uint8Array): void {
    try {
      this.received += bytes.length;
      if (this.received > LIMITS.greetingBytes) throw new ProtocolError("it sent too much");
      this.decoder.push(bytes);
    } catch (error) {
      this.connection.terminate(messageOf(error));
    }
    this.wake?.();
  }

  writable(): void {
    this.writer.flush();
  }

  lost(): void {
    this.writer.close();
    this.wake?.();
  }
}
