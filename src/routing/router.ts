import type { Peer } from "../base/names.ts";
import { matchesGlob } from "../base/names.ts";
import { Refused, refuse } from "../event/failure.ts";
import { question } from "../event/route-table.ts";
import type { PipeEvent, Route } from "../event/types.ts";
import { deny } from "../telemetry/denials.ts";
import type { Access } from "./access.ts";
import type { ClientFinder } from "./client-finder.ts";
import { rowOf } from "./client-list.ts";
import { fanOut, type Matches } from "./fan-out.ts";
import type { KnownNames } from "./known-names.ts";
import type { OtherServers } from "./other-servers.ts";
import { NO_ANSWERS } from "./other-servers.ts";
import type { PipeTable } from "./pipe-table.ts";

/** What is known of a call before it is made. */
export type Intent = Pick<PipeEvent, "verb" | "path" | "target" | "origin">;

const NOT_HERE = "This is the server's front, where a path is /client/CLIENT/NOUN.";

export function isFanOut(target: string): boolean {
  return target.includes("*");
}

/** On a server: applies the access rules, and sends an event to the server's handlers, one client or many. */
export class Router {
  constructor(
    private readonly pipes: PipeTable,
    private readonly known: KnownNames,
    private readonly finder: ClientFinder,
    private readonly access: Access,
    private readonly others: OtherServers | undefined,
    private readonly maxBody: number,
  ) {}

  readonly fromFront: Route = (event) =>
    event.target
      ? this.toClients(event)
      : Promise.resolve(refuse(event, "NotFound", `${NOT_HERE} /server/NOUN is for a client's front.`));

  /** For the server's own calls, and for relayed events that the rules have let through. */
  private readonly toClients: Route = (event) => {
    if (!isFanOut(event.target)) return this.finder.route(event);
    return fanOut(
      event,
      () => this.connected(event),
      (each) => this.finder.toName(each),
      this.maxBody,
    );
  };

  /** What a client's events go through. `own` reaches the server's handlers. */
  fromClient(peer: Peer, own: Route): Route {
    return (event) => {
      if (!event.target) {
        event.permitted = this.access.toServer(peer.name, event);
        return event.permitted?.length === 0 ? Promise.resolve(deny(event, peer)) : own(event);
      }
      event.origin = peer;
      event.permitted = this.access.toClient(peer.name, event.target, event);
      const allowed = isFanOut(event.target) ? this.access.toSomeClient(peer.name, event) : event.permitted.length > 0;
      return allowed ? this.toClients(event) : Promise.resolve(deny(event, peer));
    };
  }

  /** What a client's outbox asks about the other clients. Who is asking comes from the pipe. */
  questionsFrom(origin: Peer): Record<string, Route> {
    const intent = ({ verb, path, target }: Intent): Intent => ({
      verb: String(verb),
      path: String(path),
      target: String(target),
      origin,
    });
    return {
      targets: question<Intent>((asked) => this.targetsOf(intent(asked))),
      due: question<Intent>((asked) => this.isDue(intent(asked))),
    };
  }

  /** What the other servers of a cluster ask about this one's clients. */
  questionsFromServers(): Record<string, Route> {
    return {
      presence: question<string[]>((addresses) => this.finder.presenceAt(addresses)),
      names: question<string>((glob) => this.namesMatching(glob)),
      pipes: question(() => Array.from(this.pipes.all, rowOf)),
    };
  }

  private namesMatching(glob: string): string[] {
    return this.pipes.names().filter((name) => matchesGlob(glob, name));
  }

  /** The targets of a deferred event, absent ones too. Throws `Refused`. */
  async targetsOf(intent: Intent): Promise<string[]> {
    const { target, origin } = intent;
    if (!target) throw new Refused("NotFound", NOT_HERE);
    if (!isFanOut(target)) {
      await this.finder
        .search(target)
        .find()
        .catch((error) => {
          // With the cluster out of reach the event can still be kept for later.
          if (!(error instanceof Refused && error.kind === "Unavailable")) throw error;
        });
      return [target];
    }
    if (origin && !this.access.toSomeClient(origin.name, intent))
      throw new Refused("Denied", "The server's access rules do not allow this call.");
    const known = this.known
      .all()
      .filter((entry) => entry.role === "client" && !entry.revoked && matchesGlob(target, entry.name));
    const names = known.flatMap(({ name }) => (isFanOut(name) ? [] : name));
    return this.allowed(intent, names)
      .map(({ name }) => name)
      .sort();
  }

  /** Whether a deferred event should be sent now: to be delivered, or to be refused for good. */
  async isDue(intent: Intent): Promise<boolean> {
    const { target, origin } = intent;
    if (origin && !this.access.toClient(origin.name, target, intent).length) return true;
    try {
      return (await (origin ? this.finder.byName(target) : this.finder.search(target)).find()) !== undefined;
    } catch (error) {
      // A hostname that resolved when the event was accepted may well do so again.
      const passing = origin ? ["Unavailable", "Busy"] : ["Unavailable", "Busy", "UnknownClient"];
      return error instanceof Refused && !passing.includes(error.kind);
    }
  }

  private allowed(intent: Intent, names: readonly string[]): Matches["clients"] {
    const { origin } = intent;
    const clients = names.map((name) => ({
      name,
      permitted: origin && this.access.toClient(origin.name, name, intent),
    }));
    return clients.filter(({ permitted }) => permitted?.length !== 0);
  }

  private async connected(event: PipeEvent): Promise<Matches> {
    const { answers, unanswered } = (await this.others?.gather<string[]>("names", event.target)) ?? NO_ANSWERS;
    const names = new Set([...this.namesMatching(event.target), ...answers.flatMap(({ value }) => value)]);
    return { clients: this.allowed(event, [...names]), unanswered };
  }
}
