import { messageOf } from "../base/errors.ts";
import { SERVER } from "../base/names.ts";
import type { Settings } from "../config/table.ts";
import type { ClientFacts } from "../inventory/facts.ts";
import type { Sightings } from "../inventory/sightings.ts";
import type { CloseReason, Pipe } from "../pipe/pipe.ts";
import type { Ledger } from "../storage/ledger.ts";
import { limited } from "../telemetry/log.ts";
import type { PeerCertificate } from "../transport/tls/certificate.ts";
import type { IdentityFiles } from "./identity-files.ts";
import type { NameTable } from "./names/name-table.ts";

/** How soon a change by another process is noticed. */
const LEDGER_MS = 250;
const EXPIRY_MS = 60_000;
const RECORDED_AT_ONCE = 2000;

const logRefusal = limited("warn", "refused connections");

interface AdmissionState {
  readonly ledger: Ledger;
  readonly names: NameTable;
  readonly sightings: Sightings;
  readonly facts: ClientFacts;
}

/** On a server: decides which clients may have a pipe, when they connect and for as long as they stay. */
export class Admission {
  refusals = 0;
  private readonly timers: Timer[];
  private readonly maxClients: number;
  /** The pipes whose turn to be recorded as still there has yet to come in this round. */
  private unrecorded: Pipe[] = [];

  constructor(
    private readonly state: AdmissionState,
    private readonly files: IdentityFiles,
    private readonly pipes: ReadonlySet<Pipe>,
    { maxClients, heartbeat }: Pick<Settings, "maxClients" | "heartbeat">,
  ) {
    this.maxClients = maxClients;
    this.timers = [
      setInterval(() => this.followLedger(), LEDGER_MS),
      setInterval(() => this.review(this.pipes), EXPIRY_MS),
      setInterval(() => this.recordPresence(), Math.max(heartbeat, 1) * 1000),
    ];
    files.listeners.push(() => this.review(pipes));
    const reviewNamed = (names: ReadonlySet<string>): void =>
      this.review([...pipes].filter(({ peer }) => names.has(peer.name)));
    state.names.onRevoked(reviewNamed);
    state.names.onForgotten((names) => reviewNamed(new Set(names)));
  }

  /** Says why a client whose certificate has passed TLS may not connect all the same. */
  admit(certificate: PeerCertificate): CloseReason | undefined {
    this.followLedger();
    const full = { code: "full", reason: `the server has its ${this.maxClients} clients (--max-clients)` };
    return this.judge(certificate) ?? (this.pipes.size < this.maxClients ? undefined : full);
  }

  refused(address: string, reason: string): void {
    this.refusals++;
    logRefusal(`Refused a connection: ${reason}`, { address });
  }

  /** Records a pipe that has opened, or ends it if its name was revoked between the handshake and the hello. */
  opened(pipe: Pipe): CloseReason | undefined {
    const { peer } = pipe;
    const certificate = pipe.certificate as PeerCertificate;
    const verdict = this.judge(certificate);
    if (verdict) {
      pipe.dismiss(verdict);
      return verdict;
    }
    this.state.names.learn(peer.name, certificate.serial);
    this.state.sightings.record(peer.name, peer.address, certificate.expires);
    this.takesName(pipe);
    return undefined;
  }

  /** Calls for its name go to this pipe from now on, so the name's version is that of its host. */
  takesName({ peer, peerVersion, peerLevel }: Pipe): void {
    this.state.facts.connected(peer.name, peerVersion, peerLevel >= 3);
  }

  closed({ peer, certificate }: Pipe): void {
    const expires = Math.max(certificate?.expires ?? 0, this.state.names.get(peer.name)?.expires ?? 0);
    if (this.state.names.get(peer.name)) this.state.sightings.record(peer.name, peer.address, expires);
  }

  stop(): void {
    for (const timer of this.timers) clearInterval(timer);
  }

  /** A server that crashes records no closing pipe, so `lastSeen` must keep up while they are open. */
  private recordPresence(): void {
    if (!this.unrecorded.length) this.unrecorded = [...this.pipes];
    const present = this.unrecorded.splice(0, RECORDED_AT_ONCE).filter(({ state }) => state !== "closed");
    if (present.length) this.state.sightings.recordStillConnected(present.map(({ peer }) => peer.name));
  }

  private followLedger(): void {
    try {
      this.state.ledger.refresh();
    } catch (error) {
      logRefusal(`Cannot read the ledger: ${messageOf(error)}`);
    }
  }

  private judge(certificate: PeerCertificate): CloseReason | undefined {
    const { name, serial } = certificate;
    if (!name || name.length > 255 || /\p{Cc}/u.test(name))
      return { code: "certificate", reason: "the client's certificate has no usable name (CN)" };
    if (name === SERVER || this.state.names.get(name)?.role === "server")
      return { code: "certificate", reason: `the name "${name}" is a server's, and no client may have it` };
    if (this.state.names.hasLapsed(name, serial))
      return { code: "lapsed", reason: `the ephemeral client "${name}" was away for too long, and has been forgotten` };
    const revoked = this.state.names.revokes(name, serial) || this.files.revokes(certificate);
    return revoked ? { code: "revoked", reason: `the certificate of client "${name}" has been revoked` } : undefined;
  }

  /** Ends the pipes whose certificates would no longer be let in. */
  private review(pipes: Iterable<Pipe>): void {
    for (const pipe of pipes) {
      const certificate = pipe.certificate as PeerCertificate;
      const verdict = this.judge(certificate);
      if (verdict) pipe.dismiss(verdict);
      else if (certificate.expires < Date.now()) pipe.drain("the client's certificate has expired");
    }
  }
}
