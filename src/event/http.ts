import { corked, UNCORKED_BYTES } from "../runtime/corked.ts";
import { discard, EMPTY, isBytes, sizeForHead } from "./body.ts";
import { emptyReply } from "./failure.ts";
import { fromBlock } from "./headers.ts";
import type { Lifetime } from "./lifetime.ts";
import { observe } from "./streams.ts";
import type { Reply } from "./types.ts";

export function hasNoBody(verb: string, status: number): boolean {
  return verb === "head" || status === 204 || status === 205 || status === 304;
}

/** What a reply's HTTP form needs to know of its request. If a lifetime is given, the end of the response ends it. */
export interface ResponseContext {
  readonly id: string;
  readonly verb: string;
  readonly lifetime?: Lifetime;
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

/**
 * The last reply's head is kept, since most replies repeat it. Copying a Response's headers takes a third of the time
 * of building them.
 */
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

/**
 * Turns a reply into a `Response`. Set `served` if it goes to Bun.serve, whose habits need working around: for one, it
 * prints the reason of a failed stream as if it were a crash.
 */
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

/** Frames bytes as one chunk of the chunked transfer coding (RFC 9112 section 7.1). */
export function toChunk(bytes: Uint8Array): Uint8Array {
  return Buffer.concat([Buffer.from(`${bytes.length.toString(16)}\r\n`), bytes, CRLF]);
}
