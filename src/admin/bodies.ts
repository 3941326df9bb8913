import { parseJson } from "../base/content.ts";
import { messageOf } from "../base/errors.ts";
import { textOf } from "../event/body.ts";
import { Refused } from "../event/failure.ts";
import type { PipeEvent } from "../event/types.ts";
import { collect, TooLargeError } from "../event/whole-body.ts";

/** It stays under what nginx takes by default. */
export const UPLOAD_BYTES = 1_000_000;

/** Throws `Refused`. */
export function bodyOf(event: PipeEvent): Promise<Uint8Array> {
  return collect(event, UPLOAD_BYTES, event.lifetime).catch((error) => {
    throw error instanceof TooLargeError
      ? new Refused("TooLarge", `The body is over ${UPLOAD_BYTES} bytes.`)
      : new Refused("BadRequest", `The body was cut short: ${messageOf(error)}`);
  });
}

/** With `optional`, no body at all is an empty object. Throws `Refused`. */
export async function jsonOf<Value>(event: PipeEvent, optional = false): Promise<Value> {
  const text = textOf(await bodyOf(event)) || (optional ? "{}" : "");
  return Promise.try(() => Object(parseJson(text))).catch(() => {
    throw new Refused("BadRequest", "The body is not JSON.");
  });
}
