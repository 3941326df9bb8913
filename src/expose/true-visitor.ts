import type { Network } from "../base/networks.ts";
import { forwardedFor } from "../transport/proxy/proxy-protocol.ts";

/** Where a request comes from, and the host and scheme that its visitor typed. */
export interface Visitor {
  readonly address: string;
  readonly host: string;
  readonly secure: boolean;
}

/** The other end of a connection, and the source in its PROXY header. */
export interface Arrival {
  readonly peer: string;
  readonly claimed?: string | undefined;
}

/** Returns a header's last value. Where several proxies have added theirs, that is the nearest proxy's. */
function lastOf(values: readonly string[] | undefined): string | undefined {
  return values?.at(-1)?.split(",").at(-1)?.trim() || undefined;
}

/**
 * Works out who the visitor is, under `trustProxy`. Forwarding headers are believed only if whoever wrote them is a
 * trusted proxy. After a PROXY header their writer is the source that it names, which is seldom a proxy.
 */
export function trueVisitor(
  isProxy: Network,
  { peer, claimed }: Arrival,
  fields: Record<string, string[]>,
  host: string,
  secure: boolean,
): Visitor {
  const writer = claimed && isProxy(peer) ? claimed : peer;
  if (!isProxy(writer)) return { address: writer, host, secure };
  const proto = lastOf(fields["x-forwarded-proto"])?.toLowerCase();
  return {
    address: forwardedFor(fields["x-forwarded-for"]?.join() ?? "", isProxy) ?? writer,
    host: lastOf(fields["x-forwarded-host"]) ?? host,
    secure: proto ? proto === "https" || proto === "wss" : secure,
  };
}
