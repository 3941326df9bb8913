import { networkOf } from "./networks.ts";

const TRACKED_NETWORKS = 10_000;

/**
 * Counts failures by the minute, for each IPv4 address and each IPv6 /64. Networks for which the table has no room
 * share one allowance, so that filling the table does not turn the limit off.
 */
export class FailureLimiter {
  private readonly failures = new Map<string, number>();
  private minute = 0;

  constructor(private readonly perMinute: number) {}

  isBlocked(address: string): boolean {
    return (this.failures.get(this.keyOf(address)) ?? 0) >= this.perMinute;
  }

  failed(address: string): void {
    const key = this.keyOf(address);
    this.failures.set(key, (this.failures.get(key) ?? 0) + 1);
  }

  private keyOf(address: string): string {
    const minute = Math.floor(performance.now() / 60_000);
    if (minute !== this.minute) this.failures.clear();
    this.minute = minute;
    const network = networkOf(address);
    return this.failures.has(network) || this.failures.size < TRACKED_NETWORKS ? network : "";
  }
}
