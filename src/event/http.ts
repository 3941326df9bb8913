import { LIMITS } from "../base/limits.ts";
import type { Rollout } from "../base/rollout.ts";
import { corked, UNCORKED_BYTES } from "../runtime/corked.ts";
import { discard, EMPTY, isBytes, sizeForHead } from "./body.ts";
import { emptyReply, Refused } from "./failure.ts";
import { fromBlock } from "./headers.ts";
import type { Lifetime } from "./lifetime.ts";
import { preference } from "./prefer.ts";
import { observe } from "./streams.ts";
import type { PipeEvent, Reply } from "./types.ts";

export function hasNoBody(verb: string, status: number): boolean {
  return verb === "head" || status === 204 || status === 205 || status === 304;
}

/** What a reply's HTTP form needs to know of its request. With a lifetime, the response ends it. */
export interface ResponseContext {
  readonly id: string;
  readonly verb: string;
  readonly lifetime?: Lifetime;
}

const DAY_SECONDS = 86_400;

/** Throws `Refused`. */
export function secondsIn(header: string, value: string, most: number): number {
  const seconds = /^(\d+\.?\d*|\.\d+)$/.test(value) ? Number(value) : 0;
  if (seconds > 0 && seconds <= most) return seconds;
  throw new Refused("BadRequest", `${header} takes seconds, over 0 and up to ${most}, such as 2.5.`);
}

function countIn(header: string, value: string | undefined, least: number): number | undefined {
  if (value === undefined) return undefined;
  if (/^\d{1,9}$/.test(value) && Number(value) >= least) return Number(value);
  throw new Refused("BadRequest", `${header} takes a whole number of clients, from ${least} up.`);
}

function rolloutOf({
  "x-event-batch": batch,
  "x-event-max-failures": most,
}: Record<string, string>): Rollout | undefined {
  if (batch === undefined && most === undefined) return undefined;
  return { batch: countIn("X-Event-Batch", batch, 1), maxFailures: countIn("X-Event-Max-Failures", most, 0) };
}

/** Other `X-Event-` headers are passed over, since webhooks send some of their own. */
const NEAR_MISSES = [
  ["X-Event-Batch", /^x[-_]events?[-_]batch(es|[-_]?size)?$/],
  ["X-Event-Max-Failures", /^x[-_]events?[-_]max[-_]?(fail(ure|ed)?|error)s?$/],
] as const;

/** Passing over one of these would send a careful rollout to all clients at once. Throws `Refused`. */
export function refuseMisspeltRollout(fields: Record<string, string>): void {
  for (const name in fields)
    for (const [meant, near] of NEAR_MISSES)
      if (near.test(name) && name !== meant.toLowerCase())
        throw new Refused("BadRequest", `There is no header ${name}. Did you mean ${meant}?`);
}

/** What a request's headers ask of restpipe itself. Throws `Refused`. */
export function deliveryOptionsOf(
  fields: Record<string, string>,
): Pick<PipeEvent, "ordered" | "rollout" | "deferSeconds"> {
  const { prefer, "x-event-order": order, "x-event-ttl": ttl } = fields;
  if (order !== undefined && order.toLowerCase() !== "name")
    throw new Refused("BadRequest", 'X-Event-Order takes only "name".');
  const rollout = rolloutOf(fields);
  if (preference(prefer, "respond-async") === undefined)
    return { ordered: order !== undefined, rollout, deferSeconds: undefined };
  return {
    ordered: false,
    rollout,
    deferSeconds: ttl === undefined ? DAY_SECONDS : secondsIn("X-Event-TTL", ttl, LIMITS.deferSeconds),
  };
}

function headersOf(reply: Reply, id: string): Record<string, string> | [string, string][] {
  const headers: Record<string, string> = { "x-event-return-code": String(reply.code), "x-event-id": id };
  if (reply.contentType) headers["content-type"] = reply.contentType;
  if (reply.delivery) headers["x-event-delivery"] = reply.delivery;
  if (reply.client) headers["x-event-client"] = encodeURI(reply.client.toWellFormed());
  if (reply.length !== undefined) {
    headers["content-length"] = String(reply.length);
    // Bun drops Content-Length from a streamed response. This one gets through.
    headers["x-event-length"] = String(reply.length);
  }
  return reply.headers ? [...fromBlock(reply.headers), ...Object.entries(headers)] : headers;
}

/** Most replies repeat the last one's head. Copying a Response's headers takes a third of the time of building them. */
let last = { head: emptyReply(0), response: new Response() };

function initOf(reply: Reply, id: string): ResponseInit {
  const { status, code, contentType, headers, delivery, client } = reply;
  const { head } = last;
  if (
    status !== head.status ||
    code !== head.code ||
    contentType !== head.contentType ||
    headers !== head.headers ||
    delivery !== head.delivery ||
    client !== head.client
  ) {
    const next = { status, code, contentType, headers, delivery, client, body: EMPTY };
    last = { head: next, response: new Response(null, { status, headers: headersOf(next, id) }) };
  }
  last.response.headers.set("x-event-id", id);
  return last.response;
}

/** `served` is for Bun.serve, which among other habits prints the reason of a failed stream as if it were a crash. */
export function toResponse(reply: Reply, { id, verb, lifetime }: ResponseContext, served: boolean): Response {
  const { body, status } = reply;
  if (hasNoBody(verb, status)) {
    discard(body);
    lifetime?.end("done");
    const length = verb === "head" ? sizeForHead(reply) : reply.length;
    return new Response(null, {
      status,
      headers: headersOf({ ...reply, length: status === 204 || status === 205 ? undefined : length }, id),
    });
  }
  if (isBytes(body)) {
    lifetime?.end("done");
    const { from, to } = UNCORKED_BYTES;
    // Bun.serve gives bytes a type if they have none, and leaves a stream as it is.
    const direct = served && body.length <= to && (body.length >= from || !reply.contentType);
    const content = direct && body.length ? corked(body) : (body as Uint8Array<ArrayBuffer>);
    return new Response(body.length ? content : null, initOf(reply, id));
  }
  lifetime?.replied();
  const observed = observe(body, (how) => lifetime?.end(how === "done" ? "done" : "cancelled"), served);
  return new Response(observed, { status, headers: headersOf(reply, id) });
}

const CRLF = Buffer.from("\r\n");

/** RFC 9112 section 7.1. */
export function toChunk(bytes: Uint8Array): Uint8Array {
  return Buffer.concat([Buffer.from(`${bytes.length.toString(16)}\r\n`), bytes, CRLF]);
}
