import type { KnownNames } from "../access/known-names.ts";
import { canonicalIp } from "../base/address.ts";
import { messageOf } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { lookup } from "../base/lookup.ts";
import { SERVER } from "../base/names.ts";
import { within } from "../base/wait.ts";
import { Refused } from "../event/failure.ts";
import type { Intent, PipeEvent, Reply, Route } from "../event/types.ts";
import type { Pipe } from "../pipe/pipe.ts";
import { limited, log } from "../telemetry/log.ts";
import { NO_ANSWERS, type OtherServers } from "./other-servers.ts";
import type { PipeTable, Search } from "./pipe-table.ts";

/** What stands in for DNS at the moment, if anything does. */
export type Resolver = () => { lookup(hostname: string): unknown } | undefined;

/** One pipe at an address, as servers tell each other of it. */
export interface Presence {
  readonly name: string;
  readonly address: string;
  readonly since: number;
}

const LOOKUP_MS = 5000;
const logResolver = limited("warn", "failures of the resolver");
const CLUSTER_POLL_MS = 500;
/** A server that has just lost the client passes the event on once more, and no further. */
const MOST_HOPS = 2;

function routeOf(pipe: Pipe | undefined): Route | undefined {
  return pipe && ((event) => pipe.call(event));
}

/**
 * Returns a route through another server to a client. With `address`, only the client's pipe at that address will do.
 */
function hop(route: Route, name: string, address?: string): Route {
  return ({ plan, ...event }) =>
    route({ ...event, target: name, plan: { ...plan, relay: { hops: (plan.relay?.hops ?? 0) + 1, address } } });
}

/** On a server: decides which client's pipe gets an event. */
export class ClientFinder {
  private readonly lookups = new Map<string, Promise<string[]>>();

  constructor(
    private readonly pipes: PipeTable,
    private readonly known: KnownNames,
    private readonly resolver: Resolver,
    private readonly others: OtherServers | undefined,
  ) {}

  /** Routes an event to `event.target`, which is a name, an address or a hostname. */
  readonly route: Route = (event) => {
    const { target } = event;
    const pipe = this.pipes.named(target).at(-1);
    if (pipe && !canonicalIp(target)) return pipe.call(event);
    event.plan = { ...event.plan, calledAs: target };
    return this.pipes.deliver(event, this.searchFor(event, event.plan.byName));
  };

  /** Routes an event to the client of that name, even if the name looks like an address or a hostname. */
  toName(event: PipeEvent): Promise<Reply> {
    return this.pipes.named(event.target).at(-1)?.call(event) ?? this.pipes.deliver(event, this.byName(event.target));
  }

  /** Routes an event that another server has passed on. */
  readonly fromServer: Route = (event) => {
    const { target } = event;
    const { hops = 0, address } = event.plan.relay ?? {};
    const here = (): Pipe | undefined =>
      this.pipes.named(target).findLast((pipe) => !address || pipe.peer.address === address);
    const onward = !address && hops < MOST_HOPS;
    const search = { ...this.byName(target), ...(onward ? {} : { find: async () => routeOf(here()) }) };
    return here()?.call(event) ?? this.pipes.deliver(event, search);
  };

  presenceAt(addresses: readonly string[]): Presence[] {
    return addresses.flatMap((address) =>
      this.pipes.at(address).map(({ peer, since }) => ({ name: peer.name, address, since })),
    );
  }

  /**
   * Returns the search for a call's target. A caller that is bound by rules or by a scope finds clients by name only,
   * since rules and scopes go by name. `find` throws `Refused` for a target that is unknown, revoked or ambiguous.
   */
  searchFor({ target, caller }: Intent, byName = false): Search {
    return caller.peer || caller.token || byName ? this.byName(target) : this.search(target);
  }

  private search(target: string): Search {
    const absent = `There is no pipe to the client ${target}`;
    const pollMs = this.others && CLUSTER_POLL_MS;
    if (canonicalIp(target)) return { absent, pollMs, keys: () => [target], find: () => this.findAt([target], target) };
    let addresses: string[] | undefined;
    const find = async (): Promise<Route | undefined> => {
      // A known name is never resolved: its address may be a NAT that a neighbour is connected through.
      if (!this.isKnown(target)) {
        const remote = await this.others?.find(target).catch(() => undefined);
        if (remote) return hop(remote, target);
        addresses ??= await this.resolve(target);
        const route = await this.findAt(addresses, target);
        if (!this.isKnown(target)) return addresses.length ? route : this.unknown(target, ", and it does not resolve");
      }
      addresses = [];
      return this.findNamed(target);
    };
    return { absent, pollMs, keys: () => [target, ...(addresses ?? [])], find };
  }

  private byName(name: string): Search {
    const pollMs = this.others && CLUSTER_POLL_MS;
    return {
      absent: `There is no pipe to the client ${name}`,
      pollMs,
      keys: () => [name],
      find: () => this.findNamed(name),
    };
  }

  private isKnown(name: string): boolean {
    return name === SERVER || this.known.get(name) !== undefined;
  }

  private unknown(name: string, more = ""): never {
    throw new Refused("UnknownClient", `No client named ${name} is known${more}. \`restpipe clients\` lists them.`);
  }

  private async findNamed(name: string): Promise<Route | undefined> {
    const local = routeOf(this.pipes.named(name).at(-1));
    if (local) return local;
    const entry = this.known.get(name);
    if (entry?.role === "server") this.unknown(name, "; that is a server's name");
    if (entry?.revoked) throw new Refused("Denied", `The client ${name} has been revoked.`);
    const remote = await this.others?.find(name);
    if (remote) return hop(remote, name);
    return entry ? undefined : this.unknown(name);
  }

  private async findAt(addresses: readonly string[], target: string): Promise<Route | undefined> {
    const { answers } =
      (addresses.length ? await this.others?.gather<Presence[]>("presence", addresses) : undefined) ?? NO_ANSWERS;
    const found = [
      ...answers.flatMap(({ value, route }) =>
        value.map(({ name, address, since }) => ({ name, since, route: hop(route, name, address) })),
      ),
      ...addresses.flatMap((address) =>
        this.pipes.at(address).map((pipe) => ({ name: pipe.peer.name, since: pipe.since, route: routeOf(pipe) })),
      ),
    ];
    const names = [...new Set(found.map(({ name }) => name))];
    if (names.length <= 1) return found.sort((a, b) => a.since - b.since).at(-1)?.route;
    const some = names.sort().slice(0, 5).join(", ") + (names.length > 5 ? ", …" : "");
    throw new Refused(
      "Ambiguous",
      `${names.length} clients share the address of ${target}: ${some}. Call one by name.`,
    );
  }

  /** Calls for one hostname share one lookup. */
  private resolve(hostname: string): Promise<string[]> {
    const running = this.lookups.get(hostname);
    if (running) return running;
    if (this.lookups.size >= LIMITS.lookups)
      throw new Refused("Busy", "Too many hostnames are being looked up. Try again later.");
    const resolver = this.resolver();
    const asked = Promise.try(() => (resolver ? resolver.lookup(hostname) : lookup(hostname, LOOKUP_MS)));
    const found = within(LOOKUP_MS, asked, "it did not answer")
      .then((answer) => [answer].flat().flatMap((each) => (typeof each === "string" ? (canonicalIp(each) ?? []) : [])))
      .catch((error) => {
        if (error instanceof Refused) throw error;
        (resolver ? logResolver : log.debug)(`Cannot resolve ${hostname}: ${messageOf(error)}`);
        return [];
      })
      .finally(() => this.lookups.delete(hostname));
    this.lookups.set(hostname, found);
    return found;
  }
}
