import { messageOf } from "../base/errors.ts";
import { METHODS } from "../base/names.ts";
import type { Service } from "../config/service.ts";
import { discard } from "../event/body.ts";
import { emptyReply, ended, Refused, refuse } from "../event/failure.ts";
import { headerOf } from "../event/headers.ts";
import type { Mount, MountEvent } from "../event/mount.ts";
import type { Reply, Route } from "../event/types.ts";
import { Exchange } from "./exchange.ts";
import { addressOf } from "./service-address.ts";
import { ServicePool } from "./service-pool.ts";
import { ServiceRequests } from "./service-request.ts";

// This file has its own HTTP client. `fetch` adds headers and repeats requests, and `node:http`'s client hides the
// framing and costs three times as much.

/** `--forward NAME=URL`. */
export function forwardTo(name: string, service: Service): Mount {
  const pool = new ServicePool(addressOf(name, service));
  const requests = new ServiceRequests(name, service);

  async function connectAndSend(event: MountEvent, head: string): Promise<Reply> {
    await pool.trial();
    const kept = pool.take();
    const socket = kept ?? (await pool.connect().catch(messageOf));
    if (typeof socket === "string")
      return refuse(event, "BadGateway", `The service behind ${name} cannot be reached (${socket}).`);
    if (!event.lifetime.ending) return new Exchange(socket, { name, event, head, pool, kept: !!kept }).run();
    socket.close();
    discard(event.body);
    return ended(event.lifetime, "not-sent");
  }

  function send(event: MountEvent): Reply | Promise<Reply> {
    const head = requests.headOf(event);
    // A request whose `Max-Forwards` has reached 0 is answered here, and not passed on (RFC 9110 section 7.6.2).
    if ((event.verb === "options" || event.verb === "trace") && headerOf(event.headers, "max-forwards") === "0") {
      discard(event.body);
      return emptyReply(event.verb === "options" ? 204 : 405, `allow:${METHODS.join(", ").toUpperCase()}\n`);
    }
    const socket = pool.take();
    return socket ? new Exchange(socket, { name, event, head, pool, kept: true }).run() : connectAndSend(event, head);
  }

  return {
    kind: "http",
    verbs: METHODS,
    route(event): Promise<Reply> {
      try {
        return Promise.resolve(send(event));
      } catch (error) {
        if (!(error instanceof Refused)) throw error;
        return Promise.resolve(refuse(event, error.kind, error.message));
      }
    },
  };
}

/** Returns a route to a site's login service. That service gets its own name as the Host, and not the site's. */
export function serviceAt(given: string): Route {
  const url = new URL("/", given);
  const mount = forwardTo("the login", { url, socket: undefined, host: url.host });
  return (event) => mount.route({ ...event, base: "", origin: { name: "site", address: "", role: "server" } });
}
