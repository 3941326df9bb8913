import { headerOf } from "../event/headers.ts";
import { preference } from "../event/prefer.ts";
import type { PipeEvent } from "../event/types.ts";
import type { Waiting } from "../event/waiting.ts";

const LONGEST_WAIT_SECONDS = 3600;

/** Honours `Prefer: wait`, until `id` is woken. */
export async function waitAsAsked({ headers, lifetime }: PipeEvent, waiting: Waiting, id: string): Promise<void> {
  const seconds = Math.min(Number(preference(headerOf(headers, "prefer"), "wait")) || 0, LONGEST_WAIT_SECONDS);
  if (seconds <= 0) return;
  lifetime.extend(seconds * 1000 + 5000);
  await waiting.for([id], seconds * 1000, lifetime);
}
