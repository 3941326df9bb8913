import { messageOf } from "../base/errors.ts";
import { collect, TooLargeError } from "./body.ts";
import { ended, refusal } from "./failure.ts";
import type { PipeEvent, Reply } from "./types.ts";

/** All of an event's body, or the refusal that answers the event. `tooLarge` is the message for one over `limit`. */
export async function wholeBody(event: PipeEvent, limit: number, tooLarge: string): Promise<Uint8Array | Reply> {
  try {
    return await collect(event, limit, event.lifetime);
  } catch (error) {
    if (event.lifetime.ending) return ended(event.lifetime, "not-sent");
    if (error instanceof TooLargeError) return refusal("TooLarge", tooLarge);
    return refusal("BadRequest", `The request body was cut short: ${messageOf(error)}`);
  }
}
