import type { AuditReader } from "../audit/reading.ts";
import { count, list, moment, text } from "../config/kinds.ts";
import { largeJsonReply } from "../event/large-json.ts";
import type { Caller } from "../event/types.ts";
import { type AdminRoute, adminRoute, TEXT } from "./table.ts";

const LISTED = { usually: 100, atMost: 2000 };

export function auditRoute(reader: AuditReader, who: (caller: Caller) => boolean): AdminRoute {
  const filters = { since: moment, client: TEXT, by: TEXT, action: list(text("ACTION")) };
  const query = { ...filters, limit: count(1, LISTED.atMost), after: TEXT, before: TEXT };
  return adminRoute("GET audit", who, query, async (_, __, { after, before, limit = LISTED.usually, ...given }) =>
    largeJsonReply(await reader.read({ ...given, limit }, after, before)),
  );
}
