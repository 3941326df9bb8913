import type { X509Certificate } from "node:crypto";

/** What a pipe runs over. */
export interface ByteConnection {
  /** Takes what it can, without keeping `bytes`, and returns how much that was. */
  write(bytes: Uint8Array): number;
  /** Closes after what was written has gone out. */
  end(): void;
  terminate(reason?: string): void;
  /** Stop and start reading. Only protocol 1, which has no credit, needs them. */
  pause?(): void;
  resume?(): void;
}

/** Whatever reads a connection: a pipe, or one side of an enrolment. */
export interface Sink {
  receive(bytes: Uint8Array): void;
  /** The connection has room again. */
  writable(): void;
  lost(reason: string): void;
}

/** A connection on the way to becoming secure. */
export interface Carrier extends ByteConnection {
  /** The peer's IP address. */
  readonly address: string;
  /** Why it closed, once it has. */
  readonly lostReason: string | undefined;
  /** Bytes that arrived earlier are handed over first. */
  attach(sink: Sink): void;
}

/** A connection on which TLS has started, by whatever transport. The peer's certificate is still to be judged. */
export interface SecureConnection extends Carrier {
  /** Empty if either side offered none. */
  readonly alpn: string;
  readonly certificate: X509Certificate | undefined;
  /** What TLS found wrong with the peer's certificate. It is `undefined` only if the certificate verified. */
  readonly verifyError: Error | undefined;
}
