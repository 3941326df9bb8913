import type { Access } from "../access/access.ts";
import { denialFor } from "../access/denials.ts";
import { selectorOf } from "../access/selection.ts";
import { METHODS, SERVER } from "../base/names.ts";
import { looksLikeSelector } from "../base/selector.ts";
import { oneOf } from "../config/kinds.ts";
import { FRONT } from "../event/callers.ts";
import { jsonReply, Refused } from "../event/failure.ts";
import { largeJsonReply } from "../event/large-json.ts";
import { parseFrontPath } from "../event/path.ts";
import type { ScheduleStatus } from "../event/schedule-status.ts";
import type { Caller, Intent, PipeEvent, Reply } from "../event/types.ts";
import { type Described, narrowed, type Offer } from "../offers/offers.ts";
import type { ClientRoster } from "../routing/client-list.ts";
import type { Descriptions } from "../routing/descriptions.ts";
import type { History } from "../routing/peer-history.ts";
import type { ServerView } from "../routing/server-view.ts";
import { type AdminRoute, adminRoute, LIMIT, mayUse, SELECTOR, TEXT } from "./table.ts";
import { targetsRoute } from "./targets.ts";

/** What a server knows of its clients. None of it can be read without a caller's view. */
export interface ClientSources {
  readonly viewOf: Access["viewOf"];
  readonly callableOn: Access["callableOn"];
  readonly roster: ClientRoster;
  readonly descriptions: Descriptions;
  historyOf(name: string): Promise<History>;
  ownOffers(): readonly Offer[];
  ownSchedules(): readonly ScheduleStatus[];
}

/** Throws `Refused`. */
function nameIn(segment: string): string {
  const place = parseFrontPath(`/client/${segment}/`);
  if (place instanceof Refused) throw place;
  return place.target;
}

async function openApi(
  groups: readonly Described[],
  event: PipeEvent,
  own: readonly AdminRoute[] = [],
): Promise<Reply> {
  // Only a scoped token is told of these, so that the document of the front itself stays what generated code expects.
  const usable = own.filter((route) => event.caller.token && mayUse(route, event.caller));
  return (await import("./openapi.ts")).openApiReply(groups, event, usable);
}

/** On a server: the routes that tell of other nodes. `described` are the routes of its own that OpenAPI lists. */
export function serverRoutes(
  { viewOf, callableOn, roster, descriptions, historyOf, ownOffers, ownSchedules }: ClientSources,
  described: readonly AdminRoute[] = [],
): AdminRoute[] {
  return [
    adminRoute(
      "GET clients",
      "scoped",
      { clients: SELECTOR, search: TEXT, limit: LIMIT },
      async ({ caller }, _, query) =>
        largeJsonReply(
          await roster.list(viewOf(caller), query.clients ?? selectorOf("*"), query.search, query.limit || undefined),
        ),
    ),
    adminRoute("GET clients/:id", "scoped", {}, async ({ caller }, id) => {
      const name = nameIn(id);
      const view = viewOf(caller);
      if (!view.sees(name) && caller.token) throw new Refused("Denied", denialFor(caller));
      const row = await roster.one(view, name);
      if (!row)
        throw new Refused("UnknownClient", `No client named ${name} is known. \`restpipe clients\` lists them.`);
      const offers =
        (await descriptions.ofClients(name, view)).find(({ names }) => names.includes(name))?.offers ?? null;
      const isReader = !!caller.token && view.isOperator;
      const callable = isReader && offers ? narrowed(offers, callableOn(name, caller)) : undefined;
      // The history is of everybody's calls.
      const history = caller.token && !isReader ? undefined : await historyOf(name);
      return jsonReply({ ...row, offers, callable, history });
    }),
    adminRoute("GET server", "operator", {}, () =>
      jsonReply({ name: SERVER, labels: {}, offers: ownOffers(), schedules: ownSchedules() }),
    ),
    adminRoute("GET openapi.json", "scoped", { clients: TEXT }, async (event, _, { clients = "*" }) =>
      openApi(await descriptions.ofClients(clients.toLowerCase(), viewOf(event.caller)), event, described),
    ),
    targetsRoute(viewOf),
  ];
}

/** A client's routes that tell of other nodes. Its server decides what it is told. */
export function clientRoutes(server: ServerView): AdminRoute[] {
  return [
    adminRoute("GET clients", "operator", {}, () => {
      throw new Refused("NotFound", "Only a server lists the clients. Here there are /_/server and /_/clients/NAME.");
    }),
    adminRoute("GET clients/:id", "operator", {}, async (_, id) => jsonReply(await server.client(nameIn(id)))),
    adminRoute("GET server", "operator", {}, async () => jsonReply(await server.server())),
    adminRoute("GET openapi.json", "operator", { clients: TEXT }, async (event, _, { clients = "*" }) =>
      openApi(await server.reachable(clients.toLowerCase()), event),
    ),
  ];
}

/** The names that a fan-out to this path would match, the absent ones too. */
export function matchesRoute(router: { targetsOf(intent: Intent): Promise<string[]> }): AdminRoute {
  return adminRoute(
    "GET matches/*",
    "scoped",
    { verb: oneOf(...METHODS) },
    async ({ caller }, path, { verb = "get" }) => {
      const place = parseFrontPath(`/${path}`);
      if (place instanceof Refused) throw place;
      if (!looksLikeSelector(place.target))
        throw new Refused("BadRequest", "This takes /_/matches/client/SELECTOR/NOUN.");
      return jsonReply({ clients: await router.targetsOf({ ...place, verb, caller }) });
    },
  );
}

/** It is of the whole fleet, whatever else a token may do. */
export function clientMetricsRoute({ viewOf, roster }: ClientSources, who: (caller: Caller) => boolean): AdminRoute {
  return adminRoute("GET metrics/clients", who, { clients: SELECTOR }, async (_, __, { clients = selectorOf("*") }) =>
    (await import("./client-metrics.ts")).clientMetrics(await roster.list(viewOf(FRONT), clients)),
  );
}
