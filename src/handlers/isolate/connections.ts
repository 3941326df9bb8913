import type { Role } from "../../base/names.ts";
import { DIRECT, FRONT } from "../../event/callers.ts";
import { refuse } from "../../event/failure.ts";
import type { Route } from "../../event/types.ts";
import type { PeerRoutes } from "../context.ts";
import type { CallTarget, ConnectionFacts } from "./link.ts";

/** The node's connections, by the numbers under which handler processes know them. */
export class ConnectionTable {
  private readonly texts = new WeakMap<PeerRoutes, { id: number; text: string }>();
  private readonly open = new Map<number, PeerRoutes>();
  private lastId = 0;

  /** `front` leads wherever a path of the node's front does. Code that is only loaded to be looked at has none. */
  constructor(
    private readonly role: Role,
    private readonly front: Route | undefined,
  ) {}

  /** A `ConnectionFacts`, as JSON. */
  textOf(routes: PeerRoutes): string {
    return this.entryOf(routes).text;
  }

  add(routes: PeerRoutes): void {
    this.open.set(this.entryOf(routes).id, routes);
  }

  delete(routes: PeerRoutes): void {
    this.open.delete(this.entryOf(routes).id);
  }

  /**
   * It carries the events of `ctx.call`. On a client any pipe leads to the server, so a call back outlives its own
   * pipe.
   */
  readonly route: Route = async (sent) => {
    const [id, target, plan]: CallTarget = JSON.parse(sent.target);
    const back = id === null ? undefined : this.open.get(id)?.back;
    const route = back ?? (id === null || this.role === "client" ? this.front : undefined);
    const event = { ...sent, caller: FRONT, target, plan: id === null ? plan : DIRECT };
    return route ? route(event) : refuse(event, "NoPipe", "The pipe that this call belongs to is closed.");
  };

  private entryOf(routes: PeerRoutes): { id: number; text: string } {
    const known = this.texts.get(routes);
    if (known) return known;
    const { name, address, role } = routes.peer;
    const entry = {
      id: ++this.lastId,
      text: JSON.stringify([this.lastId, name, address, role] satisfies ConnectionFacts),
    };
    this.texts.set(routes, entry);
    return entry;
  }
}
