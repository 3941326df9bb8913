import type { Endpoint } from "../base/address.ts";
import type { Network } from "../base/networks.ts";
import type { ProxyChoice } from "../config/proxy.ts";
import type { SecureConnection } from "./connection.ts";
import type { Handshakes } from "./handshakes.ts";
import type { Credentials } from "./tls/certificate.ts";

export type DialStep = "dns" | "proxy" | "tcp" | "websocket" | "tls" | "hello";

/** `code` is the server's go-away code, when it gave one. */
export class DialError extends Error {
  override readonly name = "DialError";

  constructor(
    readonly step: DialStep,
    message: string,
    readonly code = "",
  ) {
    super(message);
  }
}

export interface DialOptions {
  readonly server: Endpoint;
  readonly alpn: string;
  /** Without them the client shows no certificate, and the caller must judge the server's itself. */
  readonly credentials?: Partial<Credentials>;
  readonly serverName?: string;
  readonly proxy?: ProxyChoice;
  readonly timeoutMs: number;
}

export interface ListenOptions {
  /** An empty host is every interface. */
  readonly address: Endpoint;
  readonly credentials: Credentials;
  readonly alpn: readonly string[];
  /** The networks of the balancers that are believed about where a connection comes from. */
  readonly balancers: readonly Network[];
  /** Told of each connection from its first byte until it closes. */
  readonly handshakes: Handshakes;
  secured(connection: SecureConnection): void;
  /** TLS failed for a reason that the operator can mend. */
  refused(address: string, reason: string): void;
}

export interface Listener {
  readonly address: Endpoint;
  /** Uses these credentials for new connections. Open connections stay. */
  replaceCredentials(credentials: Credentials): void;
  /** Stops listening. Open connections stay. */
  stop(): void;
}

/** One way for a client to reach its server. Whatever it passes through, mutual TLS runs end to end. */
export interface Transport {
  /** Throws `DialError`. */
  dial(options: DialOptions): Promise<SecureConnection>;
  /** Throws `UserError`. */
  listen(options: ListenOptions): Listener;
}
