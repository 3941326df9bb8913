import { messageOf, UserError } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { Wakeup } from "../base/wait.ts";
import type { SecureConnection, Sink } from "../transport/connection.ts";
import { type Frame, FrameDecoder, ProtocolError } from "../wire/frame.ts";
import { Writer } from "./writer.ts";

/** A connection that is not a pipe, and trades a few small frames: an enrolment, or a refusal. */
export class Channel implements Sink {
  private readonly writer: Writer;
  private readonly frames: Frame[] = [];
  private readonly decoder = new FrameDecoder(LIMITS.greetingBytes, (frame) => this.frames.push(frame));
  private received = 0;
  /** Set if this end closed the connection because of what the other end sent. */
  private fault: unknown;
  private readonly changed = new Wakeup();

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
      if (this.connection.lostReason !== undefined)
        throw this.fault ?? new UserError(this.connection.lostReason, "closed");
      await this.changed.wait();
    }
  }

  receive(bytes: Uint8Array): void {
    try {
      this.received += bytes.length;
      if (this.received > LIMITS.greetingBytes) throw new ProtocolError("it sent too much");
      this.decoder.push(bytes);
    } catch (error) {
      this.fault = error;
      this.connection.terminate(messageOf(error));
    }
    this.changed.wake();
  }

  writable(): void {
    this.writer.flush();
  }

  lost(): void {
    this.writer.close();
    this.changed.wake();
  }
}
