import { messageOf } from "../base/errors.ts";
import { type BufferBudget, OWNERS } from "../event/buffer-budget.ts";
import { refusal } from "../event/failure.ts";
import { fromIterator } from "../event/streams.ts";
import type { PipeEvent, Reply } from "../event/types.ts";
import { collect } from "../event/whole-body.ts";
import { borrow } from "../runtime/spare-buffers.ts";

const WHOLE_REPLY_BYTES = 1024 * 1024;

async function* onceWhole(whole: Promise<Uint8Array>): AsyncGenerator<Uint8Array> {
  yield await whole;
}

/**
 * Bun sends a stream without Content-Length, so a small body of known size is read first. The caller sees nothing
 * meanwhile, so at the call's deadline the reply starts without it.
 */
export async function keepingLength(reply: Reply, { lifetime }: PipeEvent, buffers: BufferBudget): Promise<Reply> {
  lifetime.onSlow?.();
  if (reply.length === undefined || reply.length > WHOLE_REPLY_BYTES) return reply;
  if (!buffers.hasRoom(OWNERS.replies, reply.length)) return reply;
  lifetime.onEnd(buffers.charge(OWNERS.replies, reply.length).release);
  lifetime.replied();
  const overdue = Promise.withResolvers<undefined>();
  const timer = setTimeout(overdue.resolve, lifetime.remainingMs);
  try {
    const whole = collect(reply, WHOLE_REPLY_BYTES, lifetime, { allocate: borrow });
    return { ...reply, body: (await Promise.race([whole, overdue.promise])) ?? fromIterator(onceWhole(whole)) };
  } catch (error) {
    return refusal("BadGateway", messageOf(error), "unknown");
  } finally {
    clearTimeout(timer);
  }
}
