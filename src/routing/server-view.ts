import { denialFor } from "../access/denials.ts";
import { SERVER } from "../base/names.ts";
import { FRONT } from "../event/callers.ts";
import { Refused } from "../event/failure.ts";
import type { Described, Offer } from "../offers/offers.ts";
import { rowOf } from "./client-list.ts";
import type { PeerHistory } from "./peer-history.ts";
import type { PipeTable } from "./pipe-table.ts";
import type { ToServer } from "./to-server.ts";

/** On a client: what the server, and through it the other clients, offer to this one. */
export class ServerView {
  /** What the server last said that it offers, for use while there is no pipe. */
  private lastHeard: readonly Offer[] | null = null;

  constructor(
    private readonly pipes: PipeTable,
    private readonly toServer: ToServer,
    private readonly history: PeerHistory,
  ) {}

  async server(): Promise<object> {
    const offers = await this.ofServer();
    const pipe = this.pipes.newest();
    const row = pipe ? rowOf(pipe) : { name: SERVER, state: "absent" };
    return { ...row, labels: {}, offers, history: this.history.of(SERVER) };
  }

  /** Throws `Refused`. */
  async client(name: string): Promise<object> {
    const group = (await this.ask(name)).find(({ names }) => names.includes(name));
    if (!group) throw new Refused("Denied", denialFor(FRONT));
    return { name, offers: group.offers };
  }

  /** The server, and the clients that match. Throws `Refused`. */
  async reachable(selector: string): Promise<Described[]> {
    if (!this.pipes.newest()) throw new Refused("NoPipe", "There is no pipe to the server, which knows what there is.");
    return [{ names: [SERVER], offers: await this.ofServer() }, ...(await this.ask(selector))];
  }

  private async ofServer(): Promise<readonly Offer[] | null> {
    if (this.pipes.newest()) this.lastHeard = (await this.ask(""))[0]?.offers ?? null;
    return this.lastHeard;
  }

  private async ask(target: string): Promise<Described[]> {
    if (this.pipes.newest()?.peerLevel === 0) return [];
    const asked = this.toServer.ask<Described[]>("describe", target);
    if (!asked) throw new Refused("NoPipe", "There is no pipe to the server.");
    return asked;
  }
}
