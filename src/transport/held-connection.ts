import { ignore } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import type { Sink } from "./connection.ts";

/** Parses what a connection starts with. Returns `undefined` while that is not all there, and throws if it is wrong. */
export type PrefaceParser<Value> = (bytes: Buffer) => { value: Value; size: number } | undefined;

/**
 * A connection that changes readers as it is set up. Bytes that arrive while it has no reader wait for the next one.
 */
export abstract class HeldConnection {
  lostReason: string | undefined;
  protected sink: Sink | undefined;
  private early: Uint8Array[] = [];
  private earlyBytes = 0;

  abstract terminate(reason?: string): void;

  attach(sink: Sink): void {
    this.sink = sink;
    const early = this.takeEarly();
    if (early.length) sink.receive(early);
    if (this.lostReason !== undefined) sink.lost(this.lostReason);
  }

  /**
   * Reads the preface, and leaves what follows for the next reader. Rejects if the preface is wrong, or the connection
   * closes first.
   */
  readPreface<Value>(parse: PrefaceParser<Value>): Promise<Value> {
    return new Promise((resolve, reject) => {
      let bytes: Buffer = Buffer.alloc(0);
      const receive = (more: Uint8Array): void => {
        bytes = Buffer.concat([bytes, more]);
        try {
          const found = parse(bytes);
          if (!found && bytes.length > LIMITS.greetingBytes) throw new Error("it sent too much");
          if (!found) return;
          this.sink = undefined;
          this.received(bytes.subarray(found.size));
          resolve(found.value);
        } catch (error) {
          this.sink = undefined;
          reject(error);
        }
      };
      this.attach({ receive, writable: ignore, lost: (reason) => reject(new Error(reason)) });
    });
  }

  protected takeEarly(): Buffer {
    this.earlyBytes = 0;
    return Buffer.concat(this.early.splice(0));
  }

  protected received(bytes: Uint8Array): void {
    if (this.sink) this.sink.receive(bytes);
    else if (this.earlyBytes > LIMITS.greetingBytes) this.terminate("it sent too much too early");
    else {
      this.early.push(bytes);
      this.earlyBytes += bytes.length;
    }
  }
}
