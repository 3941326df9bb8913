import type { IncomingMessage } from "node:http";
import { formatHostPort, isLoopback } from "../base/address.ts";
import { METHODS } from "../base/names.ts";
import { NAME_MARK } from "../config/exposure.ts";
import { discard } from "../event/body.ts";
import { VISITOR, VISITOR_WAIT_MS } from "../event/callers.ts";
import { CODE, exceptionOf, isFailure, Refused } from "../event/failure.ts";
import { eventOf } from "../event/from-http.ts";
import { byName, plainName } from "../event/headers.ts";
import type { PipeEvent, Reply, Route } from "../event/types.ts";
import { type Fields, log } from "../telemetry/log.ts";
import { errorPage } from "./error-page.ts";
import { evenOut, reportFailure } from "./listener.ts";
import type { Site } from "./site.ts";
import { type Arrival, trueVisitor, type Visitor } from "./true-visitor.ts";
import { noteStranger } from "./visitors.ts";

const HOST = /^(?:[\w.-]+|\[[\da-f:.]+\])(?::\d*)?$/i;
/** The plain names of the headers that only a proxy may set. */
const FORGEABLE = /^(host$|forwarded$|x-(forwarded-|real-ip$|event-))/;

/** Removes the headers or trailers that a visitor may not set, in any spelling that a service might accept for them. */
export function withoutForged(fields: Record<string, string[]>, { login }: Site): Record<string, string[]> {
  for (const field in fields) {
    const name = plainName(field);
    if (FORGEABLE.test(name) || login?.copied.has(name)) delete fields[field];
  }
  return fields;
}

export interface SiteRequest {
  readonly site: Site;
  readonly visitor: Visitor;
  /** The request's event, which does not have its body yet. */
  readonly event: PipeEvent;
}

/** Returns the host, the path and the query that a request names, or `undefined` if the request is malformed. */
export function targetOf(
  request: IncomingMessage,
  hosts: readonly string[] = [],
): { host: string; path: string; query: string } | undefined {
  // RFC 9112 section 3.2.2: a whole URL as the target overrides the Host.
  const [, authority, path = "/", query = ""] =
    /^(?:https?:\/\/([^/?#]*))?(\/[^?]*)?(?:\?(.*))?$/is.exec(request.url ?? "") ?? [];
  const host = authority ?? hosts[0] ?? "";
  const sound =
    (authority !== undefined || request.url?.startsWith("/")) && (!host || HOST.test(host)) && hosts.length < 2;
  return sound ? { host, path, query } : undefined;
}

function noSuchSite(sites: readonly Site[], fields: Record<string, string[]>): Reply {
  if (sites.some(({ exposure }) => exposure.host === undefined))
    return errorPage(403, "This site does not answer to that Host. See --http-host.");
  // The sites' names are listed only to a visitor of a loopback site, who is likely its operator.
  const wanted = sites.flatMap(
    ({ exposure }) => (isLoopback(exposure.listen.host) && !fields["x-forwarded-for"] && exposure.host) || [],
  );
  return errorPage(404, wanted.length ? `The sites here are ${wanted.join(", ")}.` : "");
}

function logVisit(
  { address, host }: Visitor,
  site: Site | undefined,
  call: string,
  status: number,
  more?: Fields,
): void {
  const typed = host.slice(0, 100) || (site && formatHostPort(site.exposure.listen));
  log.access("visit", { address, site: typed, call: call.slice(0, 200), status, ...more });
}

/** The page for a visitor whom the site keeps out. */
function refusalOf(site: Site, { address, host }: Visitor, authorization: string | undefined): Reply | undefined {
  const name = host.slice(0, 100) || formatHostPort(site.exposure.listen);
  if (!site.allows(address)) {
    noteStranger(address, name);
    return errorPage(403);
  }
  const refused = site.password?.check(authorization, address, name);
  return (
    refused &&
    errorPage(
      refused,
      "",
      refused === 429 ? "retry-after:60\n" : 'www-authenticate:Basic realm="site", charset="UTF-8"\n',
    )
  );
}

/** The event for a request, or the page that refuses it. */
export function readSiteRequest(
  request: IncomingMessage,
  arrival: Arrival,
  sites: readonly Site[],
  timeoutMs: number,
): SiteRequest | Reply {
  const fields = byName(request.rawHeaders);
  const target = targetOf(request, fields.host);
  const { host: typed = "", path = "", query = "" } = target ?? {};
  const visitorOf = (site: Site): Visitor => trueVisitor(site.isProxy, arrival, fields, typed, site.secure);
  const site = sites.find((each) => each.targetFor(visitorOf(each).host) !== undefined);
  const visitor = visitorOf(site ?? (sites[0] as Site));
  const { address, host, secure } = visitor;
  const refuse = (page: Reply): Reply => {
    logVisit(visitor, site, `${request.method} ${path}`, page.status);
    return page;
  };
  const verb = request.method?.toLowerCase() ?? "";
  if (!target || (host && !HOST.test(host))) return refuse(errorPage(400));
  if (!METHODS.includes(verb)) return refuse(errorPage(501));
  if (!site) return refuse(noSuchSite(sites, fields));
  const refusal = refusalOf(site, visitor, fields.authorization?.[0]);
  if (refusal) return refuse(refusal);

  withoutForged(fields, site);
  // These are added after the visitor's own headers have been filtered, so that its `Connection` header cannot remove
  // them.
  const said = `${host && `host:${host}\nx-forwarded-host:${host}\n`}x-forwarded-for:${address}\nx-forwarded-proto:${secure ? "https" : "http"}\n`;
  if (site.password) delete fields.authorization;
  const { noun, timeout } = site.exposure;
  const asked = { method: verb, target: site.targetFor(host) ?? "", path: noun + path, query, fields };
  try {
    const event = eventOf(asked, VISITOR, timeout ? timeout * 1000 : timeoutMs);
    event.headers += said;
    event.trailers = { block: "" };
    event.plan = { byName: site.exposure.target.includes(NAME_MARK), waitMs: VISITOR_WAIT_MS };
    return { site, visitor, event };
  } catch (error) {
    if (!(error instanceof Refused)) throw error;
    return refuse(errorPage(error.reply.status, error.message));
  }
}

/** Sends the event, if the site's login lets it. */
export async function sendSiteRequest({ site, visitor, event }: SiteRequest, route: Route): Promise<Reply> {
  const { id, verb, path, lifetime } = event;
  const stopped = site.login && (await site.login.check(event));
  const started = performance.now();
  const reply = stopped ?? (await route(event));
  const page = isFailure(reply) ? await pageFor(site, event, reply, started) : reply;
  if (!log.hasAccess()) return page;
  const client = stopped ? undefined : (reply.client ?? (event.target || undefined));
  const ms = performance.now() - lifetime.startedAt;
  const call = `${verb.toUpperCase()} ${path.slice(site.exposure.noun.length)}`;
  logVisit(visitor, site, call, page.status, { id, client, ms: Number(ms.toFixed(2)) });
  return page;
}

/** A failure becomes a page that is the same, and as slow, whether or not the client exists. */
async function pageFor(site: Site, event: PipeEvent, reply: Reply, started: number): Promise<Reply> {
  const { status, code } = reply;
  // A reply to HEAD has no exception to tell a missing file from a missing noun.
  const missing = code === CODE.noHandler && exceptionOf(reply)?.class !== "NoHandler";
  discard(reply.body);
  if (code === CODE.threw || missing || [400, 405, 413, 431].includes(status))
    return errorPage(status, "", reply.headers);
  reportFailure(site.exposure, event, reply);
  if (reply.delivery === "unknown") return errorPage(status === 504 ? status : 502);
  await evenOut(event, started);
  return errorPage(503, "The site cannot be reached at the moment.");
}
