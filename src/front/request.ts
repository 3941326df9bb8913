import { keepingLast } from "../base/last-result.ts";
import { LIMITS } from "../base/limits.ts";
import { EMPTY } from "../event/body.ts";
import { ended, Refused } from "../event/failure.ts";
import { eventOf } from "../event/from-http.ts";
import { OPTIONAL_UPGRADES } from "../event/headers.ts";
import { parseFrontPath } from "../event/path.ts";
import type { Caller, PipeEvent, Reply } from "../event/types.ts";

export const OWN_PREFIX = "/_/";

export interface FrontUrl {
  readonly pathname: string;
  readonly query: string;
  /** Whether the path is under `/_/`. */
  readonly own: boolean;
  readonly place: ReturnType<typeof parseFrontPath>;
}

function splitUrl(given: string): { pathname: string; query: string } {
  // With no usable Host, Bun gives the bare path and has not resolved its dot segments.
  const url = given.startsWith("/") ? (URL.parse(`http://front${given}`)?.href ?? "") : given;
  const start = url.indexOf("/", 8);
  const mark = url.indexOf("?", start);
  if (start < 0) return { pathname: "", query: "" };
  return mark < 0
    ? { pathname: url.slice(start), query: "" }
    : { pathname: url.slice(start, mark), query: url.slice(mark + 1) };
}

export const readUrl = keepingLast((given): FrontUrl => {
  const { pathname, query } = splitUrl(given);
  const own = pathname.startsWith(OWN_PREFIX);
  const place = own ? { target: "", path: pathname.slice(OWN_PREFIX.length) } : parseFrontPath(pathname);
  return { pathname, query, own, place };
});

/** The event for a request, still without its body. Throws `Refused`. */
export function toEvent(
  { method }: Request,
  fields: Record<string, string>,
  { place, query }: FrontUrl,
  caller: Caller,
  timeoutMs: number,
): PipeEvent {
  if (place instanceof Refused) throw place;
  if (fields.upgrade && !OPTIONAL_UPGRADES.test(fields.upgrade)) {
    throw new Refused(
      "NotImplemented",
      `A front cannot carry an upgrade to ${fields.upgrade.slice(0, 50)}. A site can: see --expose.`,
    );
  }
  // A length that was given twice arrives as a list. The runtime has checked that they agree.
  const declared = fields["content-length"];
  const length = fields["transfer-encoding"] ? undefined : declared === undefined ? 0 : Number.parseInt(declared, 10);
  // The runtime drops the body of a request with one of these methods.
  if (length !== 0 && (method === "GET" || method === "HEAD" || method === "TRACE"))
    throw new Refused("BadRequest", `A ${method} request cannot have a body here. Use POST.`);
  const event = eventOf({ method, target: place.target, path: place.path, query, fields }, caller, timeoutMs);
  event.length = length || undefined;
  return event;
}

/**
 * Gives the event the request's body. A body that fits one frame is read here, and a larger one streams. Returns a
 * refusal if a small body did not all come.
 */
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
