import type { Peer } from "../base/names.ts";
import type { BufferBudget } from "../event/buffer-budget.ts";
import type { SecureConnection } from "../transport/connection.ts";
import type { PeerCertificate } from "../transport/tls/certificate.ts";
import { ALPN } from "../wire/codec.ts";
import type { Heartbeats } from "./heartbeats.ts";
import type { IdlePace } from "./idle-pace.ts";
import { type Pipe, type PipeOwner, sinkOf } from "./pipe.ts";
import { Protocol1Pipe } from "./protocol1/pipe.ts";
import { Protocol2Pipe } from "./protocol2/pipe.ts";

export interface PipeSettings {
  readonly heartbeats: Heartbeats;
  readonly buffers: BufferBudget;
  /** The timeout for incoming protocol 1 events, which carry none of their own. */
  readonly timeoutMs: number;
  readonly probe?: boolean;
  readonly pace?: IdlePace | undefined;
  readonly longestPauseOf?: ((name: string) => number | undefined) | undefined;
  readonly offers?: () => string;
}

/** Starts a pipe, in the protocol that ALPN chose, on a connection whose peer has been verified. */
export function openPipe(
  connection: SecureConnection,
  certificate: PeerCertificate,
  role: Peer["role"],
  owner: PipeOwner,
  settings: PipeSettings,
): Pipe {
  const peer: Peer = Object.freeze({ name: certificate.name, address: connection.address, role });
  const options = { ...settings, connection, owner, peer, certificate, dialled: role === "server" };
  const pipe =
    connection.alpn === ALPN.pipe ? new Protocol2Pipe(options) : new Protocol1Pipe(options, settings.timeoutMs);
  pipe.start();
  connection.attach(sinkOf(pipe));
  return pipe;
}
