// A call is over when its reply's body ends, but a service may stop sending and go on reading. So the reply of a
// connection is a run of records, each a 32-bit length and that many bytes. An empty one says that the service has
// sent all that it will, and the body ends when both directions have.

const HEADER_BYTES = 4;
/** A larger piece is not copied to put its header before it. */
const COPIED_BYTES = 32 * 1024;

/** Returns the pieces of one record that carries these bytes. A record of no bytes is the half-close. */
export function toRecord(bytes: Uint8Array): Uint8Array[] {
  const copied = bytes.length <= COPIED_BYTES;
  const head = Buffer.allocUnsafe(HEADER_BYTES + (copied ? bytes.length : 0));
  head.writeUInt32BE(bytes.length);
  if (copied) head.set(bytes, HEADER_BYTES);
  return copied ? [head] : [head, bytes];
}

/** Takes records apart, however they were split on their way. */
export class RecordReader {
  /** The half-close has come. */
  closed = false;
  private header = 0;
  private headerBytes = 0;
  private left = 0;

  /** Throws if anything follows the half-close. */
  *read(bytes: Uint8Array): Generator<Uint8Array> {
    for (let at = 0; at < bytes.length; ) {
      if (this.closed) throw new Error("bytes came after the end");
      if (this.left) {
        const piece = bytes.subarray(at, at + this.left);
        at += piece.length;
        this.left -= piece.length;
        yield piece;
        continue;
      }
      this.header = this.header * 256 + (bytes[at++] as number);
      if (++this.headerBytes < HEADER_BYTES) continue;
      this.left = this.header;
      this.closed = this.left === 0;
      this.header = this.headerBytes = 0;
    }
  }
}
