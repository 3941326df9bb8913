import { type Role, SELF } from "../../base/names.ts";
import { ended, refuse } from "../../event/failure.ts";
import type { PipeEvent, Reply, Route } from "../../event/types.ts";
import type { PeerRoutes } from "../context.ts";
import type { Dispatcher } from "../dispatcher.ts";
import { FROM_OWN_CODE } from "./calls-in-flight.ts";

/** The calls that a node makes for its own code, and those that it answers with no pipe. */
export class SelfCalls {
  /** The node, as its code sees it when no call is behind what it does. */
  readonly routes: PeerRoutes;
  /** It leads to any of the node's nouns. */
  readonly direct: Route;
  private readonly fromFront: Route;
  /** Code is loaded before the node has a way out, and may call at once. */
  private readonly connecting = Promise.withResolvers<Route>();
  private outward: Route = (event) => this.onceConnected(event);

  constructor(role: Role, timeoutMs: number, dispatcher: Dispatcher) {
    const front: Route = (event) => {
      if (event.target !== SELF) return this.outward(event);
      return this.refusalOf(event) ?? this.direct({ ...event, plan: FROM_OWN_CODE });
    };
    const noPeer: Route = async (event) =>
      refuse(
        event,
        "NoPipe",
        "This call came from the server itself, so there is no other end. Call /client/CLIENT/NOUN.",
      );
    const peer = { name: SELF.slice(1), address: "127.0.0.1", role };
    const back = role === "client" ? front : noPeer;
    this.routes = { peer, back, front, timeoutMs, clientName: undefined, role, self: "code" };
    this.direct = dispatcher.routeFor(this.routes);
    this.fromFront = dispatcher.routeFor({ ...this.routes, self: "front" });
  }

  /** `outward` leads to other nodes, now or deferred. */
  connect(outward: Route): void {
    this.outward = outward;
    this.connecting.resolve(outward);
  }

  /** For a front or a site: answers `/self/`, and sends the rest on. */
  before(others: Route): Route {
    return (event) => (event.target === SELF ? (this.refusalOf(event) ?? this.fromFront(event)) : others(event));
  }

  private refusalOf(event: PipeEvent): Promise<Reply> | undefined {
    if (event.plan.deferSeconds === undefined) return undefined;
    return Promise.resolve(refuse(event, "BadRequest", `A call to ${SELF}/ needs no pipe, so it cannot be deferred.`));
  }

  private async onceConnected(event: PipeEvent): Promise<Reply> {
    const over = new Promise<undefined>((resolve) => event.lifetime.onEnd(() => resolve(undefined)));
    const route = await Promise.race([this.connecting.promise, over]);
    return route ? route(event) : ended(event.lifetime, "not-sent");
  }
}
