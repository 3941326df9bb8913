import { LIMITS } from "../base/limits.ts";
import type { ByteConnection } from "./connection.ts";

/** Writes to a connection, and keeps whatever the connection does not take. */
export class Backlog {
  private readonly pieces: Uint8Array[] = [];

  constructor(private readonly connection: ByteConnection) {}

  get isEmpty(): boolean {
    return !this.pieces.length;
  }

  /** What has to wait is copied, so the caller may use `bytes` again. */
  write(bytes: Uint8Array): void {
    const taken = this.isEmpty ? Math.max(0, this.connection.write(bytes)) : 0;
    if (taken < bytes.length && this.pieces.push(Buffer.from(bytes.subarray(taken))) > LIMITS.unsentAnswers)
      this.connection.terminate("it does not read what it asks for");
  }

  /** Writes what is waiting, once the connection has room again. Returns true if nothing is left. */
  flush(): boolean {
    for (let piece = this.pieces[0]; piece; piece = this.pieces[0]) {
      const taken = Math.max(0, this.connection.write(piece));
      if (taken < piece.length) {
        this.pieces[0] = piece.subarray(taken);
        return false;
      }
      this.pieces.shift();
    }
    return true;
  }
}
