import { LIMITS } from "../base/limits.ts";
import type { SecureConnection } from "./connection.ts";

type Handshake = Pick<SecureConnection, "address" | "terminate">;

/** The connections that are not yet pipes. Each has a deadline, and their number has a bound. */
export class Handshakes {
  size = 0;
  /** By address, oldest first. */
  private readonly byAddress = new Map<string, Map<Handshake, Timer>>();

  constructor(private readonly timeoutMs: number) {}

  /** Closes the connection if there is no room for it. */
  add(connection: Handshake): void {
    const peers = this.byAddress.get(connection.address) ?? new Map<Handshake, Timer>();
    if (this.size >= LIMITS.handshakes && !this.evictFor(peers.size)) {
      connection.terminate();
      return;
    }
    this.byAddress.set(connection.address, peers);
    peers.set(
      connection,
      setTimeout(() => connection.terminate(), this.timeoutMs),
    );
    this.size++;
  }

  /** Stops tracking a connection, because it has become a pipe or has closed. */
  delete(connection: Handshake): void {
    const peers = this.byAddress.get(connection.address);
    clearTimeout(peers?.get(connection));
    if (peers?.delete(connection)) this.size--;
    if (peers?.size === 0) this.byAddress.delete(connection.address);
  }

  closeAll(): void {
    for (const peers of [...this.byAddress.values()])
      for (const connection of [...peers.keys()]) connection.terminate();
  }

  /**
   * Makes room for a newcomer whose address has `held` unfinished handshakes, if another address has more than its
   * share. Otherwise the handshakes under way must stay, since in a stampede each would be pushed out before it could
   * finish.
   */
  private evictFor(held: number): boolean {
    let crowded: Map<Handshake, Timer> | undefined;
    for (const peers of this.byAddress.values()) if (peers.size > (crowded?.size ?? held + 1)) crowded = peers;
    crowded?.keys().next().value?.terminate();
    return crowded !== undefined;
  }
}
