import { LIMITS } from "../base/limits.ts";
import { METHODS } from "../base/names.ts";
import type { Rollout } from "../base/rollout.ts";
import { looksLikeSelector } from "../base/selector.ts";
import { EMPTY } from "./body.ts";
import { DIRECT } from "./callers.ts";
import { nextEventId } from "./create.ts";
import { Refused } from "./failure.ts";
import { toBlock } from "./headers.ts";
import { Lifetime } from "./lifetime.ts";
import { preference } from "./prefer.ts";
import type { Caller, DeliveryPlan, PipeEvent } from "./types.ts";

const DAY_SECONDS = 86_400;

/** Throws `Refused`. */
function secondsIn(header: string, value: string, most: number): number {
  const seconds = /^(\d+\.?\d*|\.\d+)$/.test(value) ? Number(value) : 0;
  if (seconds > 0 && seconds <= most) return seconds;
  throw new Refused("BadRequest", `${header} takes seconds, over 0 and up to ${most}, such as 2.5.`);
}

function countIn(header: string, value: string | undefined, least: number): number | undefined {
  if (value === undefined) return undefined;
  if (/^\d{1,9}$/.test(value) && Number(value) >= least) return Number(value);
  throw new Refused("BadRequest", `${header} takes a whole number of clients, from ${least} up.`);
}

function rolloutOf({
  "x-event-batch": batch,
  "x-event-max-failures": most,
}: Record<string, string>): Rollout | undefined {
  if (batch === undefined && most === undefined) return undefined;
  return { batch: countIn("X-Event-Batch", batch, 1), maxFailures: countIn("X-Event-Max-Failures", most, 0) };
}

/**
 * Likely misspellings of the rollout headers. Any other unknown `X-Event-` header is ignored, since webhooks send some
 * of their own.
 */
const NEAR_MISSES = [
  ["X-Event-Batch", /^x[-_]events?[-_]batch(es|[-_]?size)?$/],
  ["X-Event-Max-Failures", /^x[-_]events?[-_]max[-_]?(fail(ure|ed)?|error)s?$/],
] as const;

/**
 * Refuses a misspelt rollout header, since ignoring it would send a careful rollout to all clients at once. Throws
 * `Refused`.
 */
function refuseMisspeltRollout(fields: Record<string, string>): void {
  for (const name in fields)
    for (const [meant, near] of NEAR_MISSES)
      if (near.test(name) && name !== meant.toLowerCase())
        throw new Refused("BadRequest", `There is no header ${name}. Did you mean ${meant}?`);
}

/**
 * The query parameter that tells a call not to wait for an absent client. `/_/targets` has Prometheus add it to a
 * scrape, since Prometheus can add no header.
 */
const NO_WAIT = /^restpipe_wait=0(&|$)|&restpipe_wait=0(?=&|$)/;

function planOf(fields: Record<string, string>, impatient: boolean): DeliveryPlan {
  const { prefer, "x-event-order": order, "x-event-ttl": ttl } = fields;
  if (order !== undefined && order.toLowerCase() !== "name")
    throw new Refused("BadRequest", 'X-Event-Order takes only "name".');
  const rollout = rolloutOf(fields);
  if (preference(prefer, "respond-async") !== undefined)
    return {
      rollout,
      deferSeconds: ttl === undefined ? DAY_SECONDS : secondsIn("X-Event-TTL", ttl, LIMITS.deferSeconds),
    };
  return rollout || order || impatient ? { rollout, ordered: !!order, waitMs: impatient ? 0 : undefined } : DIRECT;
}

export interface HttpRequest extends Pick<PipeEvent, "target" | "path" | "query"> {
  readonly method: string;
  /** The request's headers, by lower-case name. */
  readonly fields: Record<string, string | string[]>;
}

/**
 * The event for a request at a front, at a site or from `ctx.call`, still without its body. A visitor has no say in
 * how it is delivered. Throws `Refused`.
 */
export function eventOf(
  { method, target, path, query, fields }: HttpRequest,
  caller: Caller,
  timeoutMs: number,
): PipeEvent {
  const verb = method.toLowerCase();
  if (!METHODS.includes(verb)) throw new Refused("NotImplemented", `restpipe does not carry ${method}.`);
  const coding = fields["transfer-encoding"];
  // Any other coding would stay on the body, with no header left to say that it is there (RFC 9112 section 6.1).
  if (coding !== undefined && String(coding).toLowerCase() !== "chunked")
    throw new Refused("NotImplemented", "restpipe carries no Transfer-Encoding but chunked. Use Content-Encoding.");
  const asked = (caller.kind === "visitor" ? {} : fields) as Record<string, string>;
  const impatient = query !== "" && asked === fields && NO_WAIT.test(query);
  if (looksLikeSelector(target)) refuseMisspeltRollout(asked);
  const plan = planOf(asked, impatient);
  const { "content-type": type = "" } = fields;
  const chosen = asked["x-event-timeout"];
  return {
    id: nextEventId(),
    verb,
    path,
    query: impatient ? query.replace(NO_WAIT, "") : query,
    contentType: typeof type === "string" ? type : (type[0] ?? ""),
    headers: toBlock(fields),
    body: EMPTY,
    length: undefined,
    caller,
    target,
    plan,
    lifetime:
      chosen === undefined
        ? new Lifetime(timeoutMs)
        : new Lifetime(secondsIn("X-Event-Timeout", chosen, LIMITS.timeoutSeconds) * 1000, true),
  };
}
