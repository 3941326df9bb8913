import type { Peer } from "../../base/names.ts";
import { EMPTY } from "../../event/body.ts";
import { DIRECT, FRONT, RESTPIPE, VISITOR, VISITOR_WAIT_MS } from "../../event/callers.ts";
import { nextEventId } from "../../event/create.ts";
import { isHeaderValue } from "../../event/headers.ts";
import type { Lifetime } from "../../event/lifetime.ts";
import type { Caller, DeliveryPlan, PipeEvent } from "../../event/types.ts";
import type { protocol2 } from "../../wire/codec.ts";

// Converts between an event's three parts and the flat fields that protocol 2 has for them.

const EVENT_ID = /^[\w-]{1,64}$/;

/** Between servers the target is JSON, so that nothing in it is open to interpretation. */
type RelayedTarget = [name: string, address?: string | null, waitMs?: number | null];

/** Returns the fields of an event's first frame. `length` is the size of a body that follows in chunks. */
export function headOf(event: PipeEvent, to: Peer, length: number | undefined): protocol2.IEvent {
  const { caller, plan, lifetime } = event;
  const { token, permit } = caller;
  const { relay, rollout, record } = plan;
  const toServer = to.role === "server";
  const relayed =
    relay && toServer && JSON.stringify([event.target, relay.address, plan.waitMs] satisfies RelayedTarget);
  return {
    id: event.id,
    verb: event.verb,
    path: event.path,
    query: event.query,
    contentType: event.contentType,
    headers: event.headers,
    timeoutMs: Math.ceil(lifetime.remainingMs) || 1,
    firm: lifetime.firm,
    length,
    target: relayed || (toServer ? event.target : ""),
    origin: caller.peer,
    token: token && !toServer ? { name: token.name } : token,
    permitted: permit === "all" ? undefined : (permit as string[]),
    recordSeconds: record?.seconds,
    replayOnly: record?.replayOnly,
    after: record?.after,
    control: caller.kind === "restpipe",
    hops: relay?.hops,
    ordered: plan.ordered,
    calledAs: plan.calledAs,
    site: caller.kind === "visitor",
    upgrade: event.upgrade,
    batch: rollout?.batch,
    maxFailures: rollout?.maxFailures,
  };
}

/** Only a server may speak for someone else. A client may call nothing until `access/` has said what. */
function callerIn({ control, site, origin, token, permitted }: protocol2.Event, from: Peer): Caller {
  if (control) return RESTPIPE;
  if (from.role === "client") return { kind: site ? "visitor" : "client", peer: from, permit: [] };
  if (token) return { kind: "token", token: { name: token.name ?? "", id: token.id ?? "" }, permit: permitted };
  if (!origin) return site ? VISITOR : FRONT;
  const peer: Peer = { name: origin.name ?? "", address: origin.address ?? "", role: "client" };
  return { kind: site ? "visitor" : "client", peer, permit: permitted };
}

function planIn(head: protocol2.Event, from: Peer, relayed: RelayedTarget | undefined): DeliveryPlan {
  const { recordSeconds: seconds, replayOnly, after, ordered, batch, maxFailures, site } = head;
  const careful = !!batch || typeof maxFailures === "number";
  if (!relayed && !seconds && !ordered && !careful && !site && !head.calledAs) return DIRECT;
  return {
    // The wire has no field for the wait. A deferred event does not wait here, but in its outbox, where it can still be
    // cancelled.
    waitMs: seconds ? 0 : (relayed?.[2] ?? (site ? VISITOR_WAIT_MS : undefined)),
    calledAs: from.role === "server" ? head.calledAs : undefined,
    relay: relayed && { hops: head.hops, address: relayed[1] ?? undefined },
    ordered,
    rollout: careful ? { batch: batch || undefined, maxFailures } : undefined,
    record: seconds ? { seconds, replayOnly, after: after || undefined } : undefined,
  };
}

/** Returns the event that a head describes. If its body is streamed, that is not attached yet. */
export function eventIn(head: protocol2.Event, from: Peer, lifetime: Lifetime): PipeEvent {
  const relayed: RelayedTarget | undefined =
    from.role === "server" && head.hops && head.target ? JSON.parse(head.target) : undefined;
  return {
    id: EVENT_ID.test(head.id) ? head.id : nextEventId(),
    verb: head.verb,
    path: head.path,
    query: head.query,
    contentType: isHeaderValue(head.contentType) ? head.contentType : "",
    headers: head.headers,
    body: head.body.length ? head.body : EMPTY,
    length: undefined,
    upgrade: head.upgrade && isHeaderValue(head.upgrade) ? head.upgrade : undefined,
    trailers: head.site ? { block: "" } : undefined,
    caller: callerIn(head, from),
    target: relayed?.[0] ?? head.target,
    plan: planIn(head, from, relayed),
    lifetime,
  };
}
