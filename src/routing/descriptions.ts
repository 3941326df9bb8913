import type { View } from "../access/view.ts";
import { SERVER } from "../base/names.ts";
import { mapInSlices } from "../base/slices.ts";
import { Refused } from "../event/failure.ts";
import { question } from "../event/route-table.ts";
import type { Route } from "../event/types.ts";
import type { Catalog, Excerpt } from "../offers/catalog.ts";
import { type Described, narrowed, type Offer } from "../offers/offers.ts";
import type { Pipe } from "../pipe/pipe.ts";
import { NO_ANSWERS, type OtherServers } from "./other-servers.ts";

/** On a server: what the nodes offer, as far as each caller may know. */
export class Descriptions {
  constructor(
    private readonly catalog: Catalog,
    private readonly own: () => readonly Offer[],
    private readonly others: OtherServers | undefined,
  ) {}

  /** Describes one client, or all the matches of a selector. Throws `Refused`. */
  async ofClients(target: string, view: View): Promise<Described[]> {
    const { names, glob } = await view.select(target);
    const { answers } = (await this.others?.gather<Excerpt>("offers", glob)) ?? NO_ANSWERS;
    const excerpts = [await this.catalog.excerpt(glob), ...answers.map(({ value }) => value)];
    const documents: Excerpt["documents"] = Object.assign({}, ...excerpts.map((each) => each.documents));
    // The server that a client was on last knows best.
    const listings = excerpts.flatMap((each) => each.listings).sort((a, b) => a[2] - b[2]);
    const digests = new Map(listings.map(([name, digest]) => [name, digest]));
    const groups = new Map<string, Described>();
    await mapInSlices(names, (name) => {
      const digest = digests.get(name) ?? "";
      const globs = view.handlersOn(name) ?? [];
      const key = JSON.stringify([digest, globs]);
      const offers = documents[digest];
      const group = groups.get(key) ?? { names: [], offers: offers ? narrowed(offers, globs) : null };
      groups.set(key, group);
      group.names.push(name);
    });
    return [...groups.values()];
  }

  /** The routes by which a client asks about offers and announces its own. Who the client is comes from its pipe. */
  questionsFrom(pipe: Pipe, view: View): Record<string, Route> {
    const { peer } = pipe;
    let describing = 0;
    return {
      offered: question<string>((digest) => this.catalog.learn(peer.name, String(digest), (event) => pipe.call(event))),
      describe: question<string>(async (target): Promise<Described[]> => {
        if (!target) return [{ names: [SERVER], offers: narrowed(this.own(), view.handlersOn(SERVER) ?? []) }];
        // A client may have only a few of these at once, since each takes a pass over all the clients.
        if (describing >= 4) throw new Refused("Busy", "Too many descriptions are being asked for at once.");
        describing++;
        return this.ofClients(String(target), view).finally(() => describing--);
      }),
    };
  }

  questionsFromServers(): Record<string, Route> {
    return { offers: question<string>((glob) => this.catalog.excerpt(glob)) };
  }
}
