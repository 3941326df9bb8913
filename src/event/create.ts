import { parseJson } from "../base/content.ts";
import { randomHex } from "../base/random.ts";
import { EMPTY, textOf } from "./body.ts";
import { DIRECT, RESTPIPE } from "./callers.ts";
import { exceptionOf, isRefusalKind, Refused } from "./failure.ts";
import { Lifetime } from "./lifetime.ts";
import type { PipeEvent, Route } from "./types.ts";
import { collect } from "./whole-body.ts";

const CONTROL_REPLY_BYTES = 64 * 1024 * 1024;

const prefix = randomHex(6);
let counter = 0;

/** Returns an id that is unique but guessable. It labels log lines, and grants nothing. */
export function nextEventId(): string {
  return `${prefix}-${++counter}`;
}

export function createEvent(
  fields: Partial<PipeEvent> & Pick<PipeEvent, "verb" | "path" | "caller" | "lifetime">,
): PipeEvent {
  return {
    id: nextEventId(),
    query: "",
    target: "",
    contentType: "",
    headers: "",
    body: EMPTY,
    plan: DIRECT,
    ...fields,
  };
}

/** Puts a question in JSON to the restpipe node on the other side of `route`. Throws if that node refuses. */
export async function askControl<Answer>(
  route: Route,
  path: string,
  question: unknown,
  ms = 10_000,
  limit = CONTROL_REPLY_BYTES,
  signal?: AbortSignal,
): Promise<Answer> {
  signal?.throwIfAborted();
  const lifetime = new Lifetime(ms, true);
  const cancel = (): void => lifetime.end("cancelled");
  signal?.addEventListener("abort", cancel);
  try {
    const body = Buffer.from(JSON.stringify(question ?? null));
    const reply = await route(createEvent({ verb: "post", path, caller: RESTPIPE, body, lifetime }));
    const { class: kind = "", message = `refused with code ${reply.code}` } = exceptionOf(reply) ?? {};
    if (reply.code !== 0) throw isRefusalKind(kind) ? new Refused(kind, message) : new Error(message);
    return parseJson(textOf(await collect(reply, limit, lifetime))) as Answer;
  } finally {
    signal?.removeEventListener("abort", cancel);
    cancel();
  }
}
