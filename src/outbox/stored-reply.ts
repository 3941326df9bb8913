import { EMPTY, isBytes } from "../event/body.ts";
import { type BufferBudget, OWNERS } from "../event/buffer-budget.ts";
import { CODE, exceptionOf, failure, refusal } from "../event/failure.ts";
import type { Lifetime } from "../event/lifetime.ts";
import type { Reply } from "../event/types.ts";
import { collect, TooLargeError } from "../event/whole-body.ts";

/** A reply in two columns: JSON, and its body. */
export interface StoredReply {
  readonly reply: string;
  readonly body: Uint8Array | null;
}

/** Reads the reply's body whole. Throws if it is cut short. */
export async function buffered(reply: Reply, buffers: BufferBudget, lifetime: Lifetime): Promise<Reply> {
  const { maxBody } = buffers;
  if (isBytes(reply.body) && reply.code !== 0) return reply;
  try {
    return { ...reply, body: await collect(reply, maxBody, lifetime, { share: { buffers, owner: OWNERS.replies } }) };
  } catch (error) {
    if (!(error instanceof TooLargeError)) throw error;
    const message = `The handler ran, but its reply is over --max-body (${maxBody} bytes) and was not kept.`;
    return { ...refusal("TooLarge", message, "unknown"), recorded: true };
  }
}

export function toStored({ status, code, contentType, headers, length, delivery, client, body }: Reply): StoredReply {
  return {
    reply: JSON.stringify({ status, code, contentType, headers, length, delivery, client }),
    body: body as Uint8Array,
  };
}

export function fromStored({ reply, body }: StoredReply): Reply {
  return { ...JSON.parse(reply), body: body ?? EMPTY, recorded: true };
}

/** Rewrites the refusal of an event's last delivery to say that an earlier delivery may have run the handler. */
export function afterEarlierRun(reply: Reply): Reply {
  const { class: kind = "Error", message = "" } = exceptionOf(reply) ?? {};
  const { body } = failure(reply.status, reply.code, kind, `${message} An earlier delivery may have run the handler.`);
  return { ...reply, body, delivery: "unknown" };
}

/** Says whether sending the event again could end differently. It could not if the event itself was refused. */
export function mayPass({ code, delivery, status }: Reply): boolean {
  return code === CODE.refused && (delivery === "unknown" || status === 429 || (status >= 499 && status !== 501));
}

export function isHandlerDeath(reply: Reply): boolean {
  return reply.delivery === "unknown" && exceptionOf(reply)?.class === "HandlerDied";
}
