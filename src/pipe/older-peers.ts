import type { Peer } from "../base/names.ts";
import { CONNECT, SERVER } from "../base/names.ts";
import { isConnection } from "../event/body.ts";
import { refuse } from "../event/failure.ts";
import { candidateNames } from "../event/path.ts";
import type { PipeEvent, Reply } from "../event/types.ts";

const AS_SERVER: Peer = { name: SERVER, address: "", role: "server" };

/** For an event that the peer has no way to carry. */
export function tooOld(event: PipeEvent, peer: Peer): Reply {
  const what = event.verb === CONNECT ? "TCP connections" : event.upgrade ? "upgrades" : "sites";
  return refuse(event, "NotImplemented", `The restpipe on ${peer.name} is too old to carry ${what}. Upgrade it.`);
}

/**
 * A site's event, for a client that knows no sites and would take `app/x` for the handler `get_app_x`. It does hold a
 * relayed event to the names that it is given. Nothing if the event cannot be made safe.
 */
export function confined(event: PipeEvent, peer: Peer): PipeEvent | undefined {
  if (isConnection(event) || peer.role !== "client") return undefined;
  const own = candidateNames(event.verb, event.path.split("/", 1)[0] ?? "");
  const permitted = own.filter((name) => event.permitted?.includes(name) ?? true);
  return { ...event, permitted, origin: event.origin ?? AS_SERVER };
}

/** A scoped token's event, for a peer that knows no tokens. If the scope could matter there, it goes as a relayed one. */
export function scoped(event: PipeEvent): PipeEvent {
  const open = candidateNames(event.verb, event.path).every((name) => event.permitted?.includes(name));
  return open ? event : { ...event, origin: AS_SERVER };
}

/**
 * An event that must start nothing, for a peer that knows no `replay_only`. Such a peer looks for the id in its record
 * before it reads the path, and refuses a malformed path as `not-sent`.
 */
export function unrunnable(event: PipeEvent): PipeEvent {
  return { ...event, path: "%" };
}
