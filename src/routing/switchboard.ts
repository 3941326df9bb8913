import { Refused } from "../event/failure.ts";
import { matchesGlob } from "../event/path.ts";
import type { Peer, PipeEvent, Route } from "../event/types.ts";
import { deny } from "../handlers/dispatcher.ts";
import { isRevoked, type Ledger } from "../identity/ledger.ts";
import type { Access } from "./access.ts";
import type { Clients } from "./clients.ts";
import { NOBODY } from "./elsewhere.ts";
import { fanOut, type Matches } from "./fan-out.ts";
import type { Registry } from "./registry.ts";

/** What is known of a call before it is made. */
export type Intent = Pick<PipeEvent, "verb" | "path" | "target" | "origin">;

export function isFanOut(target: string): boolean {
  return target.includes("*");
}

/** On a server: applies the access rules, and sends an event to the server's handlers, one client or many. */
export class Switchboard {
  constructor(
    private readonly registry: Registry,
    private readonly ledger: Ledger,
    private readonly clients: Clients,
    private readonly access: Access,
    private readonly maxBody: number,
  ) {}

  /** For the server's own front, and for relayed events that the rules have let through. */
  readonly toClients: Route = (event) => {
    if (!isFanOut(event.target)) return this.clients.route(event);
    return fanOut(
      event,
      () => this.connected(event),
      (each) => this.clients.toName(each),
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

  namesMatching(glob: string): string[] {
    return this.registry.names().filter((name) => matchesGlob(glob, name));
  }

  /** The targets of a deferred event, absent ones too. Throws `Refused`. */
  async targetsOf(intent: Intent): Promise<string[]> {
    const { target, origin } = intent;
    if (!isFanOut(target)) {
      await this.clients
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
    const known = this.ledger
      .all()
      .filter((entry) => entry.role === "client" && !isRevoked(entry) && matchesGlob(target, entry.name));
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
      return (await (origin ? this.clients.byName(target) : this.clients.search(target)).find()) !== undefined;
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
    const { answers, unanswered } = (await this.clients.elsewhere?.gather<string[]>("names", event.target)) ?? NOBODY;
    const names = new Set([...this.namesMatching(event.target), ...answers.flatMap(({ value }) => value)]);
    return { clients: this.allowed(event, [...names]), unanswered };
  }
}
