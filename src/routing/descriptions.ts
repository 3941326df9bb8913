import type { Access } from "../access/access.ts";
import type { KnownNames } from "../access/known-names.ts";
import { knownMatches, selectionOf } from "../access/selection.ts";
import { type Peer, SERVER } from "../base/names.ts";
import { Refused } from "../event/failure.ts";
import { question } from "../event/route-table.ts";
import type { Principal, Route } from "../event/types.ts";
import type { Catalog, Excerpt } from "../offers/catalog.ts";
import { type Described, narrowed, type Offer } from "../offers/offers.ts";
import type { Pipe } from "../pipe/pipe.ts";
import { NO_ANSWERS, type OtherServers } from "./other-servers.ts";

/** On a server: what the nodes offer, as far as each caller may know. */
export class Descriptions {
  constructor(
    private readonly catalog: Catalog,
    private readonly own: () => readonly Offer[],
    private readonly known: KnownNames,
    private readonly access: Access,
    private readonly others: OtherServers | undefined,
  ) {}

  ofServer(client: Peer): readonly Offer[] {
    return narrowed(this.own(), this.access.handlersOnServer(client.name));
  }

  /** Of one name, or of a selector's matches. Those that the caller may not call at all are left out. Throws `Refused`. */
  async ofClients(target: string, caller: Principal): Promise<Described[]> {
    const selector = selectionOf(target, this.known)?.selector;
    const names = selector
      ? knownMatches(selector, this.known)
      : this.known.get(target)?.role === "client"
        ? [target]
        : [];
    const glob = selector?.glob ?? target;
    const { answers } = (await this.others?.gather<Excerpt>("offers", glob)) ?? NO_ANSWERS;
    const excerpts = [await this.catalog.excerpt(glob), ...answers.map(({ value }) => value)];
    const documents: Excerpt["documents"] = Object.assign({}, ...excerpts.map((each) => each.documents));
    // The server that a client was on last knows best.
    const listings = excerpts.flatMap((each) => each.listings).sort((a, b) => a[2] - b[2]);
    const digests = new Map(listings.map(([name, digest]) => [name, digest]));
    const groups = new Map<string, Described>();
    for (const name of names) {
      const [digest = "", globs] = [digests.get(name), this.access.handlersOn(name, caller)];
      if (globs?.length === 0) continue;
      const key = JSON.stringify([digest, globs]);
      const offers = documents[digest];
      const group = groups.get(key) ?? { names: [], offers: offers ? narrowed(offers, globs) : null };
      groups.set(key, group);
      group.names.push(name);
    }
    return [...groups.values()];
  }

  /** What a client asks and tells. Who it is comes from its pipe. */
  questionsFrom(pipe: Pipe): Record<string, Route> {
    const { peer } = pipe;
    let describing = 0;
    return {
      offered: question<string>((digest) => this.catalog.learn(peer.name, String(digest), (event) => pipe.call(event))),
      describe: question<string>(async (target): Promise<Described[]> => {
        if (!target) return [{ names: [SERVER], offers: this.ofServer(peer) }];
        // Each takes a pass over all the clients.
        if (describing >= 4) throw new Refused("Busy", "Too many descriptions are being asked for at once.");
        describing++;
        return this.ofClients(String(target), { origin: peer }).finally(() => describing--);
      }),
    };
  }

  questionsFromServers(): Record<string, Route> {
    return { offers: question<string>((glob) => this.catalog.excerpt(glob)) };
  }
}
