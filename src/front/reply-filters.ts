import type { Settings } from "../config/table.ts";
import { isBytes } from "../event/body.ts";
import { CODE } from "../event/failure.ts";
import { headerOf, INERT_PAGE } from "../event/headers.ts";
import { asksToClose } from "../event/lingering.ts";
import type { PipeEvent, Reply } from "../event/types.ts";
import { narrowCookies } from "./cookies.ts";
import { stallingOnFailure } from "./stalling.ts";

/** What is known of a request when its reply comes. */
export interface RequestFacts {
  readonly event: PipeEvent;
  /** The request's path, as the caller typed it. */
  readonly pathname: string;
  readonly fields: Record<string, string>;
  /** The reply is a peer's answer, and not this node's own. */
  readonly answered: boolean;
}

export type ReplyFilter = (reply: Reply, facts: RequestFacts) => Reply;

const legacyStatus: ReplyFilter = (reply, { answered }) => {
  // 206 and 304 answer headers that 0.2 never carried, and as 200 they would be mistaken for the whole body.
  const keep = !answered || reply.code === CODE.refused || reply.status === 206 || reply.status === 304;
  return keep ? reply : { ...reply, status: 200 };
};

/**
 * Gives a peer's page an origin of its own, so that its scripts cannot use the front. Its links then count as
 * cross-site, and are refused. For that reason a page that runs and loads nothing, such as a listing, keeps the front's
 * origin.
 */
const sandbox: ReplyFilter = (reply, { answered, fields }) => {
  if (!answered || !(fields["sec-fetch-dest"] || fields["upgrade-insecure-requests"])) return reply;
  const inert = headerOf(reply.headers, "content-security-policy") === INERT_PAGE;
  const policy = inert ? `allow-same-origin allow-downloads; ${INERT_PAGE}` : "allow-scripts allow-downloads";
  return { ...reply, headers: `content-security-policy:sandbox ${policy}\n${reply.headers}` };
};

/** A browser or a proxy would hand a kept reply to someone with no token. A service that says how to keep it is believed. */
const unkept =
  (frontHasToken: boolean): ReplyFilter =>
  (reply, { event }) => {
    // The fields of a 304 would replace those of the reply that it confirms.
    const neededToken = (frontHasToken || event.caller.token) && reply.status !== 304;
    if (!neededToken || /^(cache-control|expires):/m.test(reply.headers)) return reply;
    return { ...reply, headers: `${reply.headers}cache-control:no-store\n` };
  };

const stall: ReplyFilter = (reply, { event, fields }) =>
  isBytes(reply.body) || !asksToClose(fields)
    ? reply
    : { ...reply, body: stallingOnFailure(reply.body, event.lifetime) };

/** What these settings do to every reply on its way out. */
export function filtersFor({ statusCodes, http, httpToken }: Settings, facesBrowsers: boolean): ReplyFilter[] {
  return [
    narrowCookies,
    unkept(!!httpToken),
    ...(statusCodes === "legacy" ? [legacyStatus] : []),
    ...(facesBrowsers ? [sandbox] : []),
    ...(http !== "off" && "unix" in http ? [stall] : []),
  ];
}
