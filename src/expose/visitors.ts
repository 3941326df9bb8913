import { isLoopback } from "../base/address.ts";
import { LIMITS } from "../base/limits.ts";
import { networkOf } from "../base/networks.ts";
import { connections } from "../telemetry/connections.ts";
import { limited } from "../telemetry/log.ts";

const byNetwork = new Map<string, number>();
const logRefusal = limited("warn", "refused visitors");

/** Counts a connection to a site or a port. Returns what to call when it closes, or nothing if there is no room. */
export function admitVisitor(address: string): (() => void) | undefined {
  const network = networkOf(address);
  const count = (change: number): void => {
    const now = (byNetwork.get(network) ?? 0) + change;
    if (now) byNetwork.set(network, now);
    else byNetwork.delete(network);
    connections.visitors += change;
  };
  const crowded = !isLoopback(address) && (byNetwork.get(network) ?? 0) >= LIMITS.visitorsPerAddress;
  if (!crowded && connections.visitors < LIMITS.visitors) {
    count(1);
    return () => count(-1);
  }
  connections.refusedVisitors++;
  logRefusal(`Refused a visitor, because too many connections are open${crowded ? " from its address" : ""}`, {
    address,
  });
  return undefined;
}
