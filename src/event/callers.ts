import { headerOf } from "./headers.ts";
import type { Caller, DeliveryPlan, PipeEvent, TokenRef } from "./types.ts";

/** A caller at this node's own front or, in an event from a server, at that server's. */
export const FRONT: Caller = { kind: "front", permit: "all" };
/** A visitor of one of this node's sites. The first segment of its path is the noun, whatever follows. */
export const VISITOR: Caller = { kind: "visitor", permit: "all" };
/** restpipe itself, as a caller. Its events are questions that the other node answers itself, and reach no handler. */
export const RESTPIPE: Caller = { kind: "restpipe", permit: [] };

export const DIRECT: DeliveryPlan = {};

/** How long a visitor waits for an absent client: enough for its pipe to be replaced. */
export const VISITOR_WAIT_MS = 2000;

/** Returns the caller for a scoped token. It may call nothing until `access/` has widened its permit. */
export function holderOf(token: TokenRef): Caller {
  return { kind: "token", token, permit: [] };
}

export function permits({ permit }: Caller, handler: string): boolean {
  return permit === "all" || permit.includes(handler);
}

/** When one server asks another a question on behalf of its own caller, this header names that caller. */
export const BY_HEADER = "restpipe-by";

/** Who asks, as the audit trail names them. */
export function askerOf({ caller, headers }: Pick<PipeEvent, "caller" | "headers">): string {
  if (caller.token) return `token:${caller.token.name}`;
  if (caller.peer) return `client:${caller.peer.name}`;
  if (caller === RESTPIPE) return headerOf(headers, BY_HEADER) ?? "restpipe";
  return (caller.kind === "front" && caller.user) || caller.kind;
}

/** Returns the caller for a command that holds the node's state directory, and so is believed about who runs it. */
export function commandOf(user: string | undefined): Caller {
  return { kind: "front", permit: "all", user: user?.slice(0, 80) || "front" };
}

export function holdsStateDirectory(caller: Caller): boolean {
  return caller.kind === "front" && caller.user !== undefined;
}
