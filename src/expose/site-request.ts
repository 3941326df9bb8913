import { type IncomingMessage, STATUS_CODES } from "node:http";
import { canonicalIp, hostNameOf, isLoopback } from "../base/address.ts";
import { METHODS } from "../base/names.ts";
import { NAME_MARK } from "../config/exposure.ts";
import { discard } from "../event/body.ts";
import { VISITOR, VISITOR_WAIT_MS } from "../event/callers.ts";
import { CODE, emptyReply, exceptionOf, isFailure } from "../event/failure.ts";
import { eventOf } from "../event/from-http.ts";
import { byName } from "../event/headers.ts";
import type { PipeEvent, Reply, Route } from "../event/types.ts";
import { reportFailure } from "./listener.ts";
import type { Site } from "./site.ts";

/** A refusal under `{name}` takes this long in all, which covers the wait and the way to a server and back. */
const REFUSAL_MS = VISITOR_WAIT_MS + 250;
const HOST = /^(?:[\w.-]+|\[[\da-f:.]+\])(?::\d*)?$/i;
/** What only a proxy may say, in any spelling that a service might take for it. */
const FORGEABLE = /^(forwarded$|x[-_](forwarded[-_]|real[-_]ip$|event[-_]))/;

/** Short and plain, since anyone may read it. */
export function errorPage(status: number, more = "", headers = ""): Reply {
  const body = Buffer.from(`${status} ${STATUS_CODES[status]}\n${more && `${more}\n`}`);
  return {
    ...emptyReply(status, `cache-control:no-store\n${headers}`),
    contentType: "text/plain; charset=utf-8",
    body,
  };
}

export interface SiteRequest {
  readonly site: Site;
  /** Still without its body. */
  readonly event: PipeEvent;
}

/** The event for a request, or the page that refuses it. */
export function readSiteRequest(
  request: IncomingMessage,
  sites: readonly Site[],
  timeoutMs: number,
): SiteRequest | Reply {
  const fields = byName(request.rawHeaders);
  // RFC 9112 section 3.2.2: a whole URL as the target overrides the Host.
  const [, authority, path = "/", query = ""] =
    /^(?:https?:\/\/([^/?#]*))?(\/[^?]*)?(?:\?(.*))?$/is.exec(request.url ?? "") ?? [];
  const host = authority ?? fields.host?.[0] ?? "";
  const verb = request.method?.toLowerCase() ?? "";
  if (
    (authority === undefined && !request.url?.startsWith("/")) ||
    (host && !HOST.test(host)) ||
    (fields.host?.length ?? 0) > 1
  )
    return errorPage(400);
  if (!METHODS.includes(verb)) return errorPage(501);
  const name = hostNameOf(host);
  const site = sites.find((each) => each.targetFor(name) !== undefined);
  if (!site) {
    // Only to a visitor of a loopback site, who is likely its operator.
    const wanted = sites.flatMap(
      ({ exposure }) => (isLoopback(exposure.listen.host) && !fields["x-forwarded-for"] && exposure.host) || [],
    );
    const local = sites.some(({ exposure }) => exposure.host === undefined);
    return local
      ? errorPage(403, "This site does not answer to that Host. See --http-host.")
      : errorPage(404, wanted.length ? `The sites here are ${wanted.join(", ")}.` : "");
  }
  const address = canonicalIp(request.socket.remoteAddress ?? "") ?? "";
  const refused = site.password?.check(fields.authorization?.[0], address);
  if (refused)
    return errorPage(
      refused,
      "",
      refused === 429 ? "retry-after:60\n" : 'www-authenticate:Basic realm="site", charset="UTF-8"\n',
    );
  for (const field in fields) if (field === "host" || FORGEABLE.test(field)) delete fields[field];
  // After the visitor's own, so that its `Connection` header cannot remove them.
  const said = `${host && `host:${host}\nx-forwarded-host:${host}\n`}x-forwarded-for:${address}\nx-forwarded-proto:${site.tls ? "https" : "http"}\n`;
  if (site.password) delete fields.authorization;
  const place = { target: site.targetFor(name) ?? "", path: site.exposure.noun + path };
  const event = eventOf({ ...place, method: verb, query, fields }, VISITOR, timeoutMs);
  event.headers += said;
  event.trailers = { block: "" };
  event.plan = { byName: site.exposure.target.includes(NAME_MARK), waitMs: VISITOR_WAIT_MS };
  return { site, event };
}

/** Sends the event. A failure becomes a page that is the same, and as slow, whether or not the client exists. */
export async function sendSiteRequest({ site, event }: SiteRequest, route: Route): Promise<Reply> {
  const started = performance.now();
  const reply = await route(event);
  if (!isFailure(reply)) return reply;
  const { status, code } = reply;
  // A reply to HEAD has no exception to tell a missing file from a missing noun.
  const missing = code === CODE.noHandler && exceptionOf(reply)?.class !== "NoHandler";
  discard(reply.body);
  if (code === CODE.threw || missing || [400, 405, 413, 431].includes(status))
    return errorPage(status, "", reply.headers);
  reportFailure(site.exposure, event, reply);
  if (reply.delivery === "unknown") return errorPage(status === 504 ? status : 502);
  if (event.plan.byName) await Bun.sleep(Math.max(0, started + REFUSAL_MS - performance.now()));
  return errorPage(503, "The site cannot be reached at the moment.");
}
