import { isLoopback } from "../base/address.ts";
import { ignore } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { networkOf } from "../base/networks.ts";
import { connections } from "../telemetry/connections.ts";
import { limited } from "../telemetry/log.ts";

const byNetwork = new Map<string, number>();
const logRefusal = limited("warn", "refused visitors");
const logStranger = limited("info", "visitors that `allow` keeps out");

function refuse(address: string, more: string): undefined {
  connections.refusedVisitors++;
  logRefusal(`Refused a visitor, because too many connections are open${more}`, { address });
}

/**
 * Counts a connection, or a request through a proxy, against its address. Returns a function to call when it ends, or
 * `undefined` if there is no room.
 */
export function admitFrom(address: string): (() => void) | undefined {
  const network = networkOf(address);
  const count = (change: number): void => {
    const now = (byNetwork.get(network) ?? 0) + change;
    if (now) byNetwork.set(network, now);
    else byNetwork.delete(network);
  };
  if (!isLoopback(address) && (byNetwork.get(network) ?? 0) >= LIMITS.visitorsPerAddress)
    return refuse(address, " from its address");
  count(1);
  return () => count(-1);
}

/**
 * Counts a connection to a site or a port against the node's total and against its address, and returns what
 * `admitFrom` does. A proxy speaks for many visitors, so only the total applies to it.
 */
export function admitVisitor(address: string, isProxy = false): (() => void) | undefined {
  if (connections.visitors >= LIMITS.visitors) return refuse(address, "");
  const leave = isProxy ? ignore : admitFrom(address);
  if (!leave) return undefined;
  connections.visitors++;
  return () => {
    connections.visitors--;
    leave();
  };
}

export function noteStranger(address: string, site: string): void {
  connections.deniedVisitors++;
  logStranger("Refused a visitor whose address is not in `allow`", { address, site });
}
