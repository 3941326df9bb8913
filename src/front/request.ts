import { LIMITS } from "../base/limits.ts";
import { METHODS } from "../base/names.ts";
import { looksLikeSelector } from "../base/selector.ts";
import { EMPTY } from "../event/body.ts";
import { nextEventId } from "../event/create.ts";
import { ended, Refused } from "../event/failure.ts";
import { OPTIONAL_UPGRADES, toBlock } from "../event/headers.ts";
import { deliveryOptionsOf, refuseMisspeltRollout, secondsIn } from "../event/http.ts";
import { Lifetime } from "../event/lifetime.ts";
import { parseFrontPath } from "../event/path.ts";
import type { PipeEvent, Reply } from "../event/types.ts";

export const OWN_PREFIX = "/_/";

/** What `/_/targets` has Prometheus add to a scrape, since it can add no header. */
const NO_WAIT = /^restpipe_wait=0(&|$)|&restpipe_wait=0(?=&|$)/;

export function splitUrl(given: string): { pathname: string; query: string } {
  // With no usable Host, Bun gives the bare path and has not resolved its dot segments.
  const url = given.startsWith("/") ? (URL.parse(`http://front${given}`)?.href ?? "") : given;
  const start = url.indexOf("/", 8);
  const mark = url.indexOf("?", start);
  if (start < 0) return { pathname: "", query: "" };
  return mark < 0
    ? { pathname: url.slice(start), query: "" }
    : { pathname: url.slice(start, mark), query: url.slice(mark + 1) };
}

/**
 * The event for a request, still without its body.
 * Throws `Refused`.
 */
export function toEvent(
  request: Request,
  fields: Record<string, string>,
  url: ReturnType<typeof splitUrl>,
  timeoutMs: number,
): PipeEvent {
  const { pathname } = url;
  const impatient = url.query !== "" && NO_WAIT.test(url.query);
  const query = impatient ? url.query.replace(NO_WAIT, "") : url.query;
  const place = pathname.startsWith(OWN_PREFIX)
    ? { target: "", path: pathname.slice(OWN_PREFIX.length) }
    : parseFrontPath(pathname);
  if (place instanceof Refused) throw place;
  const verb = request.method.toLowerCase();
  if (!METHODS.includes(verb)) throw new Refused("NotImplemented", `restpipe does not carry ${request.method}.`);
  if (fields.upgrade && !OPTIONAL_UPGRADES.test(fields.upgrade)) {
    throw new Refused(
      "NotImplemented",
      `A front cannot carry an upgrade to ${fields.upgrade.slice(0, 50)}. A site can: see --expose.`,
    );
  }
  // A length that was given twice arrives as a list. The runtime has checked that they agree.
  const length = fields["transfer-encoding"] ? undefined : Number.parseInt(fields["content-length"] ?? "0", 10);
  // The runtime drops the body of these.
  if (length !== 0 && (verb === "get" || verb === "head" || verb === "trace"))
    throw new Refused("BadRequest", `A ${request.method} request cannot have a body here. Use POST.`);
  if (looksLikeSelector(place.target)) refuseMisspeltRollout(fields);
  const { ordered, rollout, deferSeconds } = deliveryOptionsOf(fields);
  const chosen = fields["x-event-timeout"];
  const lifetime =
    chosen === undefined
      ? new Lifetime(timeoutMs)
      : new Lifetime(secondsIn("X-Event-Timeout", chosen, LIMITS.timeoutSeconds) * 1000, true);
  return {
    id: nextEventId(),
    verb,
    path: place.path,
    query,
    target: place.target,
    contentType: fields["content-type"] ?? "",
    headers: toBlock(fields),
    body: EMPTY,
    length: length || undefined,
    lifetime,
    ordered,
    rollout,
    deferSeconds,
    waitMs: impatient ? 0 : undefined,
  };
}

export function asksToClose({ connection }: Record<string, string>): boolean {
  return connection !== undefined && /\bclose\b/i.test(connection);
}

/** A body that fits one frame is read here; a larger one streams. Returns a reply if it did not all come. */
export async function attachBody(event: PipeEvent, request: Request): Promise<Reply | undefined> {
  const { lifetime } = event;
  if (event.length === undefined || event.length > LIMITS.inlineBodyBytes) {
    event.body = request.body ?? EMPTY;
    return undefined;
  }
  const over = new Promise<undefined>((resolve) => lifetime.onEnd(() => resolve(undefined)));
  const body = await Promise.race([request.bytes().catch(() => undefined), over]);
  if (!body) return ended(lifetime, "not-sent");
  event.body = body;
  event.length = undefined;
  return undefined;
}
