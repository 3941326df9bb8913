import type { AuditReader } from "../audit/reading.ts";
import { count, moment } from "../config/kinds.ts";
import { largeJsonReply } from "../event/large-json.ts";
import type { Caller } from "../event/types.ts";
import { type AdminRoute, adminRoute, TEXT } from "./table.ts";

const LISTED = { usually: 100, atMost: 2000 };

export function auditRoute(reader: AuditReader, who: (caller: Caller) => boolean): AdminRoute {
  const query = { since: moment, client: TEXT, by: TEXT, limit: count(1, LISTED.atMost), after: TEXT };
  return adminRoute("GET audit", who, query, async (_, __, { after, limit = LISTED.usually, ...filters }) =>
    largeJsonReply(await reader.read({ ...filters, limit }, after)),
  );
}
