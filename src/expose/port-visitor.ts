import { formatHostPort } from "../base/address.ts";
import { ignore, messageOf } from "../base/errors.ts";
import { anyOf } from "../base/networks.ts";
import type { Exposure } from "../config/exposure.ts";
import { EMPTY } from "../event/body.ts";
import { limited } from "../telemetry/log.ts";
import { parseProxyHeader } from "../transport/proxy/proxy-protocol.ts";
import type { DuplexSocket } from "../transport/stream-socket.ts";
import { LEFT, readPreface } from "./preface.ts";
import { admitFrom, admitVisitor, noteStranger } from "./visitors.ts";

const logRefusal = limited("warn", "refused connections to ports");

export interface PortVisitor {
  readonly address: string;
  /** What it has sent already. */
  readonly early: Uint8Array;
  leave(): void;
}

/** `trustProxy` and `allow` on a port. Resets a connection that may not go on. */
export async function admitToPort(
  socket: DuplexSocket,
  peer: string,
  { trustProxy, allow, listen }: Exposure,
): Promise<PortVisitor | undefined> {
  const proxied = anyOf(trustProxy)(peer);
  const undo = [admitVisitor(peer, proxied)];
  const leave = (): void => void undo.splice(0).map((each) => each?.());
  const refuse = (): undefined => {
    leave();
    socket.reset();
  };
  if (!undo[0]) return refuse();
  let [address, early] = [peer, EMPTY as Uint8Array];
  if (proxied)
    try {
      // A proxy must send it. A service may speak first, so nothing could be told from silence.
      const { value, rest } = await readPreface(socket, parseProxyHeader);
      if (value === undefined) throw new Error("it is in `trustProxy`, and sent no PROXY header");
      [address, early] = [value || peer, rest];
      undo.push(value ? admitFrom(value) : ignore);
      if (!undo[1]) return refuse();
    } catch (error) {
      if (messageOf(error) !== LEFT)
        logRefusal(`Refused a connection to ${formatHostPort(listen)}: ${messageOf(error)}`, { address });
      return refuse();
    }
  if (!allow || anyOf(allow)(address)) return { address, early, leave };
  noteStranger(address, formatHostPort(listen));
  return refuse();
}
