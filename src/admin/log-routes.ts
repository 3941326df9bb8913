import type { View } from "../access/view.ts";
import { LIMITS } from "../base/limits.ts";
import { SERVER } from "../base/names.ts";
import { count, flag, moment, oneOf, text } from "../config/kinds.ts";
import { askerOf } from "../event/callers.ts";
import { emptyReply, Refused } from "../event/failure.ts";
import type { Caller } from "../event/types.ts";
import type { FleetLogs } from "../logs/fleet-logs.ts";
import { type LogCursor, readCursor } from "../logs/messages.ts";
import type { Audit } from "../telemetry/audit-entry.ts";
import { LEVELS } from "../telemetry/log.ts";
import { jsonOf } from "./bodies.ts";
import { type AdminRoute, adminRoute, TEXT, type TokenCheck } from "./table.ts";

const USUAL_LINES = { read: 1000, followed: 20 };
const QUERY = {
  clients: TEXT,
  deployment: TEXT,
  since: moment,
  until: moment,
  level: oneOf(...LEVELS),
  grep: text("TEXT", /^.{1,1000}$/s),
  limit: count(0, LIMITS.readLogLines),
  follow: flag,
};

export interface LogAccess {
  readonly mayRead: TokenCheck;
  readonly isAdmin: TokenCheck;
  /** The clients whose logs the caller may read. */
  viewOf(caller: Caller): View;
  readonly audit: Audit;
}

function cursorsIn({ cursors }: { cursors?: unknown }): Record<string, LogCursor> {
  const given = Object.entries(Object(cursors)).slice(0, 2 * LIMITS.followedHosts);
  return Object.fromEntries(given.map(([host, cursor]) => [host, readCursor(cursor)]));
}

/** `GET /_/logs`, and the same as a `POST` with the places to go on from. */
export function logRoutes(logs: FleetLogs, { mayRead, isAdmin, viewOf, audit }: LogAccess): AdminRoute[] {
  return (["GET logs", "POST logs"] as const).map((line) =>
    adminRoute(line, mayRead, QUERY, async (event, _, { clients, since, until, limit, follow = false, ...filter }) => {
      const { caller } = event;
      const by = askerOf(event);
      const target = clients?.toLowerCase();
      if (!target)
        throw new Refused("BadRequest", "Missing `clients`, which is a name, a selector, or the word server.");
      if (follow && until !== undefined) throw new Refused("BadRequest", "`until` does not go with `follow`.");
      const hosts = async (): Promise<string[]> => {
        if (target !== SERVER) return (await viewOf(caller).select(target)).names;
        return !caller.token || isAdmin(caller) ? [SERVER] : [];
      };
      const matching = await hosts();
      const detail = `${target}: ${matching.length} host(s)${filter.deployment ? `, ${filter.deployment}` : ""}${follow ? ", followed" : ""}`;
      if (!matching.length && caller.token && !isAdmin(caller)) {
        audit({ action: "deny", by, outcome: "denied", detail: `logs of ${target}` });
        throw new Refused(
          "Denied",
          `The token ${caller.token.name} may read the log of no client that matches ${target}.`,
        );
      }
      if (!matching.length) throw new Refused("UnknownClient", `No known client matches ${target}.`);
      const cursors = event.verb === "post" ? cursorsIn(await jsonOf(event)) : undefined;
      if (!follow && Object.keys(cursors ?? {}).length)
        throw new Refused("BadRequest", "Cursors are places to follow from, so they need `follow=1`.");
      const most = limit ?? USUAL_LINES[follow && since === undefined ? "followed" : "read"];
      const wish = {
        filter: { ...filter, deployment: filter.deployment?.toLowerCase() },
        since,
        until,
        limit: most,
        follow,
        cursors,
      };
      const body = await logs.read(hosts, wish, event.lifetime.signal);
      audit({ action: "logs", by, client: matching.length === 1 ? matching[0] : undefined, detail });
      return { ...emptyReply(200), contentType: "application/x-ndjson", body };
    }),
  );
}
