import { within } from "../base/wait.ts";
import type { Lifetime } from "../event/lifetime.ts";
import { pullStream } from "../event/streams.ts";

/** Longer than nginx's default `proxy_read_timeout`. */
const STALL_MS = 90_000;

/**
 * Wraps a body so that, if it fails, the response hangs until the caller's own timeout fails it. This is for a caller
 * that may be speaking HTTP/1.0, as nginx does by default. In HTTP/1.0 a body ends where the connection does, and a
 * unix socket has no reset, so closing would make a body that was cut short look whole.
 */
export function stallingOnFailure(body: ReadableStream<Uint8Array>, lifetime: Lifetime): ReadableStream<Uint8Array> {
  const reader = body.getReader();
  const stall = async (error: unknown): Promise<never> => {
    await within(STALL_MS, new Promise((resolve) => lifetime.onEnd(resolve)), "the body was cut short");
    throw error;
  };
  return pullStream({ read: async () => (await reader.read().catch(stall)).value, close: () => reader.cancel() });
}
