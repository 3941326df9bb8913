import type { Access } from "../access/access.ts";
import { SERVER } from "../base/names.ts";
import type { Cluster } from "../cluster/cluster.ts";
import { jsonReply } from "../event/failure.ts";
import { readOnly } from "../event/route-table.ts";
import type { FrontRoutes } from "../front/front.ts";
import type { Ledger } from "../identity/ledger.ts";
import { ClientRoster } from "../routing/client-list.ts";
import type { Descriptions } from "../routing/descriptions.ts";
import { NO_ANSWERS } from "../routing/other-servers.ts";
import { type History, mergedHistory } from "../routing/peer-history.ts";
import { targetsRoute } from "../routing/scrape-targets.ts";
import { type NodeView, ownRoutes } from "./own-routes.ts";

export interface ServerSight extends NodeView {
  readonly ledger: Ledger;
  readonly access: Access;
  readonly descriptions: Descriptions;
  readonly cluster: Cluster | undefined;
}

/** What a server's front leads to. */
export function serverRoutes(server: ServerSight): FrontRoutes {
  const { pipes, handlers, deferred, ledger, access, descriptions, cluster } = server;
  const outbox = { scoped: true, route: cluster?.outboxRoute(deferred) ?? deferred.serve };
  const roster = new ClientRoster(pipes, ledger, access, cluster, async (name, caller) => {
    const groups = await descriptions.ofClients(name, caller);
    const offers = groups.find(({ names }) => names.includes(name))?.offers ?? null;
    // The history is of everybody's calls.
    if (caller.token) return { offers };
    const { answers } = (await cluster?.gather<History>("history", name)) ?? NO_ANSWERS;
    return { offers, history: mergedHistory([server.peerHistory.of(name), ...answers.map(({ value }) => value)]) };
  });
  return {
    buffers: server.buffers,
    calls: deferred.send,
    tokens: ledger.tokens,
    own: {
      ...ownRoutes(server),
      events: outbox,
      jobs: outbox,
      targets: { scoped: true, route: targetsRoute(ledger, access) },
      clients: { scoped: true, route: roster.route },
      server: { route: readOnly(async () => jsonReply({ name: SERVER, labels: {}, offers: handlers.own.offers })) },
    },
  };
}
