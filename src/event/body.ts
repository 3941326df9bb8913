import { ignore } from "../base/errors.ts";
import { CONNECT } from "../base/names.ts";
import type { Body, Message, PipeEvent } from "./types.ts";

export const EMPTY: Uint8Array = new Uint8Array(0);

export function isBytes(body: Body): body is Uint8Array {
  return body instanceof Uint8Array;
}

export function bufferOf(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

export function textOf(bytes: Uint8Array): string {
  return bufferOf(bytes).toString();
}

/** Frees the source of a body that nobody will read. */
export function discard(body: Body): void {
  if (!isBytes(body) && !body.locked) body.cancel().catch(ignore);
}

/**
 * Returns the size that a reply to HEAD reports: that of the body if it is here, or else that of the body that was left
 * out.
 */
export function sizeForHead({ body, length }: Message): number | undefined {
  return isBytes(body) && body.length ? body.length : length;
}

export function streamOf(body: Body): ReadableStream<Uint8Array> {
  if (!isBytes(body)) return body;
  return new ReadableStream({
    start(controller): void {
      if (body.length) controller.enqueue(body);
      controller.close();
    },
  });
}

/** True if the event's body and its reply's are the two directions of a connection. */
export function isConnection({ verb, upgrade }: PipeEvent): boolean {
  return verb === CONNECT || !!upgrade;
}

/** The `upgrade` of a `connect` whose bodies are datagrams. */
export const DATAGRAMS = "datagrams";

export type CallKind = "call" | "connection" | "flow";

export function kindOfCall(event: PipeEvent): CallKind {
  return !isConnection(event) ? "call" : event.verb === CONNECT && event.upgrade ? "flow" : "connection";
}
