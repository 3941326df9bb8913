import { LIMITS } from "../base/limits.ts";
import { type ServiceAddress, StreamSocket } from "../transport/stream-socket.ts";

/**
 * How long an idle connection is kept. It is shorter than any common server's keep-alive timeout, so that a connection
 * is not reused just as it closes.
 */
const IDLE_MS = 700;
/** A service that has left a connection open for this long after a reply is taken to keep connections. */
const PROOF_MS = 100;
/** After a kept connection has failed a request, none is kept for this long. */
const SHUN_MS = 10_000;

interface Idle {
  readonly socket: StreamSocket;
  readonly since: number;
}

/**
 * The kept connections to one service. A request is never repeated, so a request that meets a closing connection is
 * lost, and many small servers close after each reply without saying so. Connections are therefore reused only once the
 * service has shown that it keeps them open.
 */
export class ServicePool {
  /** Oldest first. */
  private idle: Idle[] = [];
  private proven = false;
  private shunnedUntil = 0;
  private sweeper: Timer | undefined;
  private proof: PromiseWithResolvers<void> | undefined;

  constructor(private readonly address: ServiceAddress) {}

  /** A kept connection that can be used at once. */
  take(): StreamSocket | undefined {
    const oldest = this.idle[0];
    if (!oldest) return undefined;
    const now = performance.now();
    this.proven ||= now - oldest.since >= PROOF_MS;
    const fresh = now - (this.idle.at(-1) as Idle).since < IDLE_MS;
    return this.proven && fresh ? this.idle.pop()?.socket : undefined;
  }

  /**
   * Returns a promise to wait for while a kept connection has yet to prove that it stays open. Opening a second
   * connection meanwhile would hang on a server that serves one at a time.
   */
  trial(): Promise<void> | undefined {
    const oldest = this.idle[0];
    if (this.proven || !oldest) return undefined;
    if (!this.proof) setTimeout(() => this.endTrial(), oldest.since + PROOF_MS + 1 - performance.now());
    this.proof ??= Promise.withResolvers();
    return this.proof.promise;
  }

  connect(): Promise<StreamSocket> {
    return StreamSocket.connect(this.address);
  }

  /** Keeps a connection for reuse. Its request and its reply must both be over. */
  keep(socket: StreamSocket): void {
    const since = performance.now();
    if (since < this.shunnedUntil || this.idle.length >= LIMITS.idleServiceConnections) {
      socket.close();
      return;
    }
    const lose = (): void => {
      socket.close();
      this.idle = this.idle.filter((each) => each.socket !== socket);
      this.proven = false;
      this.endTrial();
    };
    socket.reader = { data: lose, ended: lose, closed: lose };
    socket.resume();
    this.idle.push({ socket, since });
    this.sweeper ??= setTimeout(() => this.sweep(), IDLE_MS).unref();
  }

  /** Stops keeping connections for a while, because a kept one closed instead of answering. */
  shun(): void {
    this.shunnedUntil = performance.now() + SHUN_MS;
    this.proven = false;
    for (const { socket } of this.idle.splice(0)) socket.close();
  }

  private endTrial(): void {
    this.proof?.resolve();
    this.proof = undefined;
  }

  private sweep(): void {
    const now = performance.now();
    while (this.idle[0] && now - this.idle[0].since >= IDLE_MS) {
      this.idle.shift()?.socket.close();
      this.proven = true;
    }
    const next = this.idle[0];
    this.sweeper = next && setTimeout(() => this.sweep(), next.since + IDLE_MS + 1 - now).unref();
  }
}
