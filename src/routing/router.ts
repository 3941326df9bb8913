import type { Access } from "../access/access.ts";
import { deny } from "../access/denials.ts";
import type { KnownNames } from "../access/known-names.ts";
import { knownMatches, selectionOf, selectorOf, selects } from "../access/selection.ts";
import { globMatcher, type Peer } from "../base/names.ts";
import { looksLikeSelector, type Selector } from "../base/selector.ts";
import type { BufferBudget } from "../event/buffer-budget.ts";
import { Refused, refusal, refuse } from "../event/failure.ts";
import type { Lifetime } from "../event/lifetime.ts";
import { caught, question } from "../event/route-table.ts";
import type { Caller, Intent, PipeEvent, Reply, Route } from "../event/types.ts";
import type { Catalog } from "../offers/catalog.ts";
import { Balancer } from "./balancer.ts";
import type { ClientFinder } from "./client-finder.ts";
import { rowOf } from "./client-list.ts";
import { fanOut, type Matches } from "./fan-out.ts";
import { connectedNames, type OtherServers } from "./other-servers.ts";
import type { PipeTable } from "./pipe-table.ts";

const NOT_HERE = "This is the server's front, where a path is /client/CLIENT/NOUN.";

/** On a server: applies the access rules, and sends an event to the server's handlers, one client or many. */
export class Router {
  /** The fan-outs in progress. They are tracked here because, between two of its clients, a fan-out is on no pipe. */
  readonly fanOuts = new Set<Lifetime>();
  private readonly balancer: Balancer;
  /** Each client's part in a fan-out is counted and logged as a call. */
  private readonly toMember: Route;

  constructor(
    private readonly pipes: PipeTable,
    private readonly known: KnownNames,
    private readonly finder: ClientFinder,
    private readonly access: Access,
    private readonly others: OtherServers | undefined,
    private readonly buffers: BufferBudget,
    catalog: Catalog,
    metered: (route: Route) => Route = (route) => route,
  ) {
    this.balancer = new Balancer(pipes, known, finder, access, others, catalog);
    this.toMember = metered((event) => finder.toName(event));
  }

  readonly fromFront: Route = (event) =>
    event.target
      ? this.toClients(event)
      : Promise.resolve(refuse(event, "NotFound", `${NOT_HERE} /server/NOUN is for a client's front.`));

  /** What a client's events go through. `own` reaches the server's handlers. */
  fromClient(own: Route): Route {
    return (event) => (event.target ? this.toClients(event) : this.admitted(event, this.access.toServer(event), own));
  }

  /** What a client's outbox asks about the other clients. Who is asking comes from the pipe. */
  questionsFrom(peer: Peer): Record<string, Route> {
    const intent = ({ verb, path, target }: Intent): Intent => ({
      verb: String(verb),
      path: String(path),
      target: String(target),
      caller: { kind: "client", peer, permit: [] },
    });
    return {
      targets: question<Intent>((asked) => this.targetsOf(intent(asked))),
      due: question<Intent>((asked) => this.isDue(intent(asked))),
      choose: question<Intent>((asked) => this.choose(intent(asked))),
    };
  }

  /** What the other servers of a cluster ask about this one's clients. */
  questionsFromServers(): Record<string, Route> {
    return {
      presence: question<string[]>((addresses) => this.finder.presenceAt(addresses)),
      names: question<string>((glob) => this.pipes.names().filter(globMatcher(glob))),
      loads: question<string>((text) => this.balancer.loads(selectorOf(text))),
      pipes: question<string | null>((only) =>
        [...this.pipes.all].filter(({ peer }) => !only || peer.name === only).map(rowOf),
      ),
    };
  }

  /** The targets of a deferred event, absent ones too. Throws `Refused`. */
  async targetsOf(intent: Intent): Promise<string[]> {
    const { target, caller } = intent;
    if (!target) throw new Refused("NotFound", NOT_HERE);
    const selection = selectionOf(target, this.known);
    if (selection && !this.access.toSomeClient(intent)) throw new Refused("Denied", this.access.denialOf(caller));
    if (selection?.any) return [target];
    if (selection) return this.access.viewOf(caller, intent).matches(selection.selector);
    // A client must not learn whether a name exists, so its target is not checked here.
    if (caller.peer) return [target];
    if (!this.access.toClient(target, intent)) throw new Refused("Denied", this.access.denialOf(caller));
    await this.finder
      .searchFor(intent)
      .find()
      .catch((error) => {
        // With the cluster out of reach the event can still be kept for later.
        if (!(error instanceof Refused && error.kind === "Unavailable")) throw error;
      });
    return [target];
  }

  /** Whether a deferred event should be sent now: to be delivered, or to be refused for good. */
  async isDue(intent: Intent): Promise<boolean> {
    if (!this.access.toClient(intent.target, intent)) return true;
    try {
      return (await this.finder.searchFor(intent).find()) !== undefined;
    } catch (error) {
      // A hostname that resolved when the event was accepted may well do so again.
      const passing = intent.caller.peer ? ["Unavailable", "Busy"] : ["Unavailable", "Busy", "UnknownClient"];
      return error instanceof Refused && !passing.includes(error.kind);
    }
  }

  denialOf(intent: Intent): Reply | undefined {
    return this.access.toClient(intent.target, intent)
      ? undefined
      : refusal("Denied", this.access.denialOf(intent.caller));
  }

  startOf(name: string): number {
    return this.known.startOf(name);
  }

  revocationOf(tokenId: string): Reply | undefined {
    const token = this.known.tokens.get(tokenId);
    return token?.revoked ? refusal("Denied", `The token ${token.name} has been revoked.`) : undefined;
  }

  /** The client that a deferred event for `any:` should go to now, if there is one. */
  async choose(intent: Intent): Promise<string | undefined> {
    const selection = selectionOf(intent.target, this.known);
    // The target is returned unchanged, so that the event is sent as it stands and refused for good.
    if (!selection || !this.access.toSomeClient(intent)) return intent.target;
    return this.balancer.choose(intent, selection.selector);
  }

  private toClients(event: PipeEvent): Promise<Reply> {
    return looksLikeSelector(event.target) ? this.toSelection(event) : this.toOne(event);
  }

  private toOne(event: PipeEvent): Promise<Reply> {
    return this.admitted(event, this.access.toClient(event.target, event), this.finder.route);
  }

  private admitted(event: PipeEvent, caller: Caller | undefined, route: Route): Promise<Reply> {
    if (!caller) return Promise.resolve(deny(event, this.access.denialOf(event.caller)));
    event.caller = caller;
    return route(event);
  }

  private readonly toSelection: Route = caught(async (event) => {
    const selection = selectionOf(event.target, this.known);
    if (!selection) return this.toOne(event);
    const { selector, any } = selection;
    if (!this.access.toSomeClient(event)) return deny(event, this.access.denialOf(event.caller));
    // A deferred event for a selector is refused, since its redelivery could reach other clients. A current outbox
    // sends only to names.
    if (event.plan.record)
      throw new Refused(
        "NotImplemented",
        "This client's restpipe is too old to defer a call to a selector. Upgrade it.",
      );
    if (any) return this.balancer.call(event, selector);
    this.fanOuts.add(event.lifetime);
    event.lifetime.onEnd(() => this.fanOuts.delete(event.lifetime));
    return fanOut(event, () => this.connected(event, selector), this.toMember, this.buffers);
  });

  /**
   * Finds a selector's connected matches. The other servers are asked only for names that fit a glob, which a server of
   * any release understands.
   */
  private async connected(event: PipeEvent, selector: Selector): Promise<Matches> {
    const { names, unanswered } = await connectedNames(this.pipes, this.others, selector.glob);
    const clients = [...names].flatMap((name) => {
      const caller = selects(selector, name, this.known) && this.access.toClient(name, event);
      return caller ? { name, caller } : [];
    });
    const known = knownMatches(selector, this.known, names).filter(this.access.viewOf(event.caller, event).sees);
    return { clients, absent: known.filter((name) => !names.has(name)), unanswered };
  }
}
