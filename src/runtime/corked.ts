import { giveBack } from "./spare-buffers.ts";

/**
 * Ahead of a body of this size, Bun.serve sends every piece of every header in a packet of its own. A direct
 * stream that ends within its high-water mark goes out in one write, and keeps its Content-Length.
 */
export const UNCORKED_BYTES = { from: 15 * 1024, to: 1024 * 1024 };

export function corked(body: Uint8Array): ReadableStream<Uint8Array> {
  const source: Bun.DirectUnderlyingSource<Uint8Array> = {
    type: "direct",
    pull(controller): void {
      controller.write(body);
      controller.end();
      // The controller has a copy.
      giveBack(body);
    },
  };
  return new ReadableStream(source as never, { highWaterMark: body.length + 1 });
}
