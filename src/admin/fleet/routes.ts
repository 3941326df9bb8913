import type { AdminRoute } from "../table.ts";
import type { FleetAdmin } from "./fleet-route.ts";
import { inviteRoutes } from "./invite-routes.ts";
import { labelRoutes } from "./label-routes.ts";
import { moveRoute } from "./move-route.ts";
import { nameRoutes } from "./name-routes.ts";
import { revocationRoutes } from "./revocation-routes.ts";
import { tokenRoutes } from "./token-routes.ts";

/** Every route that works on the fleet's state, and so can also be called while no server runs. */
export function fleetRoutes(admin: FleetAdmin, frontHasToken: boolean): AdminRoute[] {
  return [
    ...nameRoutes(admin),
    ...revocationRoutes(admin),
    ...inviteRoutes(admin, frontHasToken),
    ...labelRoutes(admin),
    ...tokenRoutes(admin),
    moveRoute(admin),
  ];
}
