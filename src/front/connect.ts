import { CONNECT } from "../base/names.ts";
import { Refused } from "../event/failure.ts";
import { parseFrontPath } from "../event/path.ts";
import type { Route } from "../event/types.ts";

/** `POST /_/connect/PATH`, which `restpipe connect` uses. The two bodies are those of a TCP connection's event. */
export function connectRoute(calls: Route): Route {
  return async (event) => {
    const place = parseFrontPath(event.path.slice(CONNECT.length));
    if (place instanceof Refused) throw place;
    if (event.verb !== "post")
      throw new Refused("MethodNotAllowed", "This is for `restpipe connect`, which POSTs to it.");
    return calls({
      ...event,
      ...place,
      verb: CONNECT,
      headers: "",
      contentType: "",
      query: "",
      deferSeconds: undefined,
    });
  };
}
