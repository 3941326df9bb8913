import { ignore } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { EMPTY } from "../event/body.ts";
import type { PrefaceParser } from "../transport/held-connection.ts";
import type { DuplexSocket } from "../transport/stream-socket.ts";

/** The number of pieces is bounded, because the parser starts again from the beginning for each. */
const MOST_PIECES = 4096;

/** Reads what a connection starts with, and leaves it paused. `rest` is what came after. Rejects with the cause. */
export function readPreface<Value>(
  socket: DuplexSocket,
  parse: PrefaceParser<Value>,
  early: Uint8Array = EMPTY,
): Promise<{ value: Value; rest: Uint8Array }> {
  const { promise, resolve, reject } = Promise.withResolvers<{ value: Value; rest: Uint8Array }>();
  const fail = (cause: string): void => reject(new Error(cause));
  const timer = setTimeout(
    fail,
    LIMITS.siteHeadSeconds * 1000,
    `it said too little within ${LIMITS.siteHeadSeconds} s`,
  );
  let bytes = Buffer.alloc(0);
  let pieces = 0;
  const data = (piece: Uint8Array): void => {
    bytes = Buffer.concat([bytes, piece]);
    try {
      if (++pieces > MOST_PIECES) throw new Error("it came in too many pieces");
      const found = bytes.length ? parse(bytes) : undefined;
      if (!found) return;
      socket.pause();
      socket.reader = { data: ignore, ended: ignore, closed: ignore };
      resolve({ value: found.value, rest: bytes.subarray(found.size) });
    } catch (error) {
      socket.pause();
      reject(error);
    }
  };
  socket.reader = { data, ended: () => fail(LEFT), closed: () => fail(LEFT) };
  socket.resume();
  data(early);
  return promise.finally(() => clearTimeout(timer));
}

/** The cause given when a visitor closes the connection early, as a balancer's health check does. */
export const LEFT = "it left";
