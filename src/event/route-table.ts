import { parseJson } from "../base/content.ts";
import { messageOf } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { textOf } from "./body.ts";
import { jsonReply, Refused, refusal, refuse } from "./failure.ts";
import type { Route } from "./types.ts";
import { collect } from "./whole-body.ts";

/** Turns what a route throws into the reply that its type promises. */
export function caught(route: Route): Route {
  return async (event) => {
    try {
      return await route(event);
    } catch (error) {
      return error instanceof Refused
        ? refuse(event, error.kind, error.message)
        : refusal("Internal", messageOf(error), "unknown");
    }
  };
}

/** Returns a route for restpipe's own questions, which chooses among `routes` by the first segment of the path. */
export function routeTable(routes: Record<string, Route | undefined>): Route {
  return caught((event) => {
    const [first = ""] = event.path.split("/", 1);
    const route = Object.hasOwn(routes, first) ? routes[first] : undefined;
    if (route) return route(event);
    throw new Refused("NotFound", `This restpipe does not know the question "${first.slice(0, 100)}".`);
  });
}

/** The answering side of `askControl`. */
export function question<Argument>(answer: (argument: Argument) => unknown, limit: number = LIMITS.headBytes): Route {
  return async (event) => {
    const argument = parseJson(textOf(await collect(event, limit, event.lifetime)));
    return jsonReply((await answer(argument as Argument)) ?? null);
  };
}

/** The answers of several servers to one question. */
export interface Gathered<Answer> {
  readonly answers: readonly { readonly server: string; readonly value: Answer; readonly route: Route }[];
  /** The servers that did not answer. */
  readonly unanswered: readonly string[];
}
