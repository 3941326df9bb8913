import type { SecureConnection } from "../transport/connection.ts";
import type { Handshakes } from "../transport/handshakes.ts";
import { type Credentials, type PeerCertificate, summarise } from "../transport/tls/certificate.ts";
import { distrust } from "../transport/tls/trust.ts";
import { ALPN } from "../wire/codec.ts";
import { FRAME } from "../wire/frame.ts";
import { Channel } from "./channel.ts";
import { openPipe, type PipeSettings } from "./open.ts";
import type { CloseReason, PipeOwner } from "./pipe.ts";
import { encodeGoAway } from "./protocol2/pipe.ts";

export interface AcceptOptions extends PipeSettings {
  readonly owner: PipeOwner;
  readonly handshakes: Handshakes;
  trusted(): Credentials;
  /** Says why a client may not connect even though its certificate is valid. */
  admit(certificate: PeerCertificate): CloseReason | undefined;
  refused(address: string, reason: string): void;
  /** Serves one enrolment. The connection is closed at the handshake's deadline, if its client has not done so. */
  enrol(channel: Channel): void;
}

function judge(connection: SecureConnection, options: AcceptOptions): PeerCertificate | CloseReason {
  const presented = connection.certificate;
  if (!presented) return { code: "certificate", reason: "the client presented no certificate" };
  const certificate = summarise(presented);
  const found = distrust(connection, { role: "client", ca: options.trusted().ca });
  if (found) {
    const fault = found.kind === "foreign" ? "was not issued by a CA that the server trusts" : found.fault;
    const reason = `the certificate of client "${certificate.name}" ${fault}`;
    return { code: found.kind === "expired" ? "expired" : "certificate", reason };
  }
  return options.admit(certificate) ?? certificate;
}

/** On a server: makes a pipe of a connection whose certificate passes, and turns any other away with the reason. */
export function acceptPipe(connection: SecureConnection, options: AcceptOptions): void {
  if (connection.alpn === ALPN.join) {
    options.enrol(new Channel(connection));
    return;
  }
  const verdict = judge(connection, options);
  if ("reason" in verdict) {
    options.refused(connection.address, verdict.reason);
    // The client is left to close the connection. A close from here could reset it before the client has read the
    // reason.
    if (connection.alpn === ALPN.pipe) new Channel(connection).send(FRAME.goAway, encodeGoAway(verdict));
    else connection.terminate();
    return;
  }
  const { owner, handshakes } = options;
  const opened: PipeOwner["opened"] = (pipe) => {
    handshakes.delete(connection);
    return owner.opened(pipe);
  };
  openPipe(connection, verdict, "client", { ...owner, opened }, options);
}
