import { jsonReply } from "../event/failure.ts";
import { question } from "../event/route-table.ts";
import type { FleetAdmin } from "./fleet/fleet-route.ts";
import { type AdminRoute, adminRoute } from "./table.ts";

/**
 * A command of 1.0.0 or 1.1.0 writes the ledger itself, and asks these of the local front before and after. So does one of
 * today that could not get an answer to its own route.
 */
export function releasedCommandRoutes({ state: { ledger }, confirm, announceMove }: FleetAdmin): AdminRoute[] {
  return [
    adminRoute("POST flush", "operator", {}, async () => {
      await ledger.ready();
      ledger.flush();
      return jsonReply(null);
    }),
    adminRoute(
      "POST confirm",
      "operator",
      {},
      question<[kind: string, names: string[]]>(async ([kind, names]) => {
        await ledger.ready();
        return confirm(kind, names);
      }),
    ),
    adminRoute("POST move", "operator", {}, async () => {
      ledger.refresh();
      return jsonReply(await announceMove());
    }),
  ];
}
