import { ignore, messageOf } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { discard, isBytes } from "./body.ts";
import { type BufferBudget, LARGE_BYTES, noRoom, OWNERS, type Reservation } from "./buffer-budget.ts";
import { ended, Refused, refusal } from "./failure.ts";
import type { Lifetime } from "./lifetime.ts";
import type { Message, PipeEvent, Reply } from "./types.ts";

/**
 * A body of unknown length reserves its room once it reaches this size, just short of a stream's first window. Reading
 * further without room would give its sender more credit, and a front that uses that credit reads megabytes ahead.
 */
const UNANNOUNCED_BYTES = LIMITS.initialWindowBytes - 4096;

export class TooLargeError extends Error {
  override readonly name = "TooLargeError";
}

export interface Share {
  readonly buffers: BufferBudget;
  readonly owner: string;
}

export interface Collecting {
  /** The share of `--max-buffered` that the body counts against. Without one, only the limit bounds the body. */
  readonly share?: Share;
  readonly allocate?: (size: number) => Buffer;
}

/** A whole body, and its room in the budget, which is given back when the lifetime ends unless it is retained. */
export interface Whole {
  readonly bytes: Uint8Array;
  readonly reservation?: Reservation | undefined;
}

/**
 * Reserves room for a body. A request waits for room as long as it would for a pipe. A reply waits for as long as its
 * call lasts, because its handler has already run.
 */
async function roomFor({ buffers, owner }: Share, bytes: number, lifetime: Lifetime): Promise<Reservation> {
  const patience = owner === OWNERS.replies ? Number.POSITIVE_INFINITY : buffers.patienceFor(lifetime);
  const reservation = await buffers.reserve(owner, bytes, lifetime, patience);
  if (!reservation) throw noRoom();
  lifetime.onEnd(reservation.release);
  return reservation;
}

/**
 * Reads a body into memory. Throws `TooLargeError` past `limit` and `Refused` if there is no room. It also throws if
 * the stream fails or the lifetime ends.
 */
export async function readWhole(
  { body, length }: Pick<Message, "body" | "length">,
  limit: number,
  lifetime: Lifetime,
  { share, allocate = Buffer.allocUnsafe }: Collecting = {},
): Promise<Whole> {
  if ((isBytes(body) ? body.length : (length ?? 0)) > limit) {
    discard(body);
    throw new TooLargeError();
  }
  if (isBytes(body)) return { bytes: body };
  const reader = body.getReader();
  const stop = (): void => void reader.cancel().catch(ignore);
  lifetime.onEnd(stop);
  let reservation: Reservation | undefined;
  let abandoned = false;
  let whole: Buffer = Buffer.alloc(0);
  let size = 0;
  async function makeRoom(known: number): Promise<void> {
    if (!share || known <= (length === undefined ? UNANNOUNCED_BYTES : LIMITS.inlineBodyBytes)) return;
    reservation = await roomFor(share, length ?? limit, lifetime);
    const abandon = (): void => {
      abandoned = true;
      stop();
    };
    if (share.owner !== OWNERS.replies) reservation.reading = { received: 0, abandon };
  }
  try {
    // Room is reserved before the first piece is read, since that piece may be large and would be held throughout the
    // wait.
    if (share) await makeRoom(length ?? 0);
    // Each piece is copied at once, since its source may use the buffer again.
    for (let piece = await reader.read(); !piece.done; piece = await reader.read()) {
      const grown = size + piece.value.length;
      if (grown > limit) throw new TooLargeError();
      if (!reservation && share) await makeRoom(grown);
      if (grown > whole.length) {
        // A large body gets a buffer of the full limit at once. Pages that are never written take no memory, while each
        // step of a doubling would leave garbage.
        const guess = reservation && grown > LARGE_BYTES ? limit : 2 * size;
        const larger = allocate(Math.min(Math.max(grown, length ?? guess), limit));
        larger.set(whole.subarray(0, size));
        whole = larger;
      }
      whole.set(piece.value, size);
      size = grown;
      if (reservation?.reading) reservation.reading.received = size;
    }
    // A cancelled reader reports an end like any other.
    if (lifetime.ending) throw new Error(lifetime.ending === "timeout" ? "The call timed out." : "The call is over.");
    if (abandoned) throw new Refused("Busy", "The body stood still while others waited for its room (--max-buffered).");
  } catch (error) {
    stop();
    reservation?.resize(0);
    throw error;
  }
  reservation?.resize(Math.min(whole.length, 2 * size));
  return { bytes: whole.subarray(0, size), reservation };
}

export async function collect(...how: Parameters<typeof readWhole>): Promise<Uint8Array> {
  return (await readWhole(...how)).bytes;
}

/** All of an event's body, or the refusal that answers the event. `tooLarge` is the message for one over --max-body. */
export async function wholeBody(event: PipeEvent, share: Share, tooLarge: string): Promise<Whole | Reply> {
  try {
    return await readWhole(event, share.buffers.maxBody, event.lifetime, { share });
  } catch (error) {
    if (event.lifetime.ending) return ended(event.lifetime, "not-sent");
    if (error instanceof Refused) return error.reply;
    if (error instanceof TooLargeError) return refusal("TooLarge", tooLarge);
    return refusal("BadRequest", `The request body was cut short: ${messageOf(error)}`);
  }
}
