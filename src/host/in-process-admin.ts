import type { FleetAdmin } from "../admin/fleet/fleet-route.ts";
import { fleetRoutes } from "../admin/fleet/routes.ts";
import { AdminTable } from "../admin/table.ts";
import { type FleetState, fleetStateIn } from "../app/fleet-state.ts";
import { ignore } from "../base/errors.ts";
import { inGroups } from "../base/lists.ts";
import { localUser } from "../base/local-user.ts";
import type { SettingReport } from "../config/report.ts";
import type { Settings } from "../config/table.ts";
import { commandOf } from "../event/callers.ts";
import { createEvent } from "../event/create.ts";
import { toResponse } from "../event/http.ts";
import { Lifetime } from "../event/lifetime.ts";
import { Authority } from "../identity/ca/authority.ts";
import { hasAuthority, readIssuer } from "../identity/ca/files.ts";
import { pathsOf, readIdentity } from "../identity/identity.ts";
import type { MoveNews } from "../routing/move-announcer.ts";
import { Ledger } from "../storage/ledger.ts";
import { configureLog } from "../telemetry/log.ts";
import type { Fetch, RunningNode } from "./running-node.ts";

// When no server can make a change, the command opens the state and calls the same routes itself. A server may be there all
// the same: one of 1.1.0, one that cannot write to its disk, or one that is stuck.

/** Stands in a list of servers that did not confirm a change. */
export const NO_SERVER_TO_ASK = "(unknown: no server answers here)";
const FLUSH_MS = 3000;
/** As many as fit in one question between servers. */
const CONFIRMED_AT_ONCE = 50;
const LONGEST_MS = 3_600_000;

/** Has the server write down which clients it has seen, and read what this command has written. */
async function catchUp(server: Fetch | undefined): Promise<void> {
  await server?.("/_/flush", { method: "POST", body: "null", signal: AbortSignal.timeout(FLUSH_MS) }).catch(ignore);
}

async function askServer<Answer>(server: Fetch | undefined, path: string, body: unknown): Promise<Answer | undefined> {
  const request = { method: "POST", body: JSON.stringify(body), headers: { "x-event-timeout": "600" } };
  const response = await server?.(path, request).catch(ignore);
  return response?.ok ? ((await response.json()) as Answer) : undefined;
}

/** A server that is running says for itself whether it is one of several. */
async function isClustered(settings: Settings, { names }: FleetState, server: Fetch | undefined): Promise<boolean> {
  const response = await server?.("/_/settings").catch(ignore);
  const { report } = response?.ok ? ((await response.json()) as { report?: SettingReport[] }) : {};
  if (report) return report.some(({ name, value }) => name === "cluster" && [value ?? []].flat().length > 0);
  return !!settings.cluster?.length || names.all().filter(({ role }) => role === "server").length > 1;
}

function adminOf(settings: Settings, state: FleetState, server: Fetch | undefined): FleetAdmin {
  const paths = pathsOf(settings);
  const authority = hasAuthority(paths.dir) ? new Authority(readIssuer(paths), state) : undefined;
  return {
    state,
    dir: paths.dir,
    authority,
    can: () => false,
    hasBuiltInCa: () => !!authority || readIdentity(paths, settings.keyPassphrase).builtIn,
    signer: () => authority,
    async confirm(kind, names): Promise<string[]> {
      for (const group of inGroups(names, CONFIRMED_AT_ONCE)) {
        const unconfirmed = await askServer<string[]>(server, "/_/confirm", [kind, group]);
        // Only a server's own word counts as a confirmation. One that is alone may have no such route.
        if (!unconfirmed) return (await isClustered(settings, state, server)) ? [NO_SERVER_TO_ASK] : [];
        if (unconfirmed.length) return unconfirmed;
      }
      return [];
    },
    announceMove: () => askServer<MoveNews>(server, "/_/move", null),
  };
}

/** A front with no socket. It opens the state for each request, and so holds nothing in between. Throws `UserError`. */
export function inProcessFront(settings: Settings, node: RunningNode | undefined): Fetch {
  const server = node?.stuck ? undefined : node?.front;
  configureLog({ ...settings, logLevel: "error" });
  return async (url, { method = "GET", body } = {}) => {
    await catchUp(server);
    const open = method === "GET" ? Ledger.openOrCopy : Ledger.open;
    const state = fleetStateIn(await open(settings.dir, "command"));
    try {
      if (!node && method !== "GET") await state.relabelling.resume();
      const { pathname, search } = new URL(url, "http://localhost");
      const event = createEvent({
        verb: method.toLowerCase(),
        path: pathname.slice("/_/".length),
        query: search.slice(1),
        body: Buffer.from(String(body ?? "")),
        caller: commandOf(localUser()),
        lifetime: new Lifetime(LONGEST_MS, true),
      });
      const table = new AdminTable(fleetRoutes(adminOf(settings, state, server), true));
      return toResponse(await table.route(event), event, false);
    } finally {
      state.ledger.close();
      // The next command or call must find the change in force.
      if (method !== "GET") await catchUp(server);
    }
  };
}
