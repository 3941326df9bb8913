import { isBytes } from "../../event/body.ts";
import { forwardedFields } from "../../event/forwarded.ts";
import { headerOf } from "../../event/headers.ts";
import type { PipeEvent } from "../../event/types.ts";
import type { Context, FetchApp, PostData } from "../api.ts";
import { CallContext } from "../context.ts";
import { AppResponse } from "../result.ts";

/** What the dispatcher gives a web app as its arguments. `base` is its path at the front, and is empty at a site. */
export type AppArguments = [path: string, base: string, originName: string];

const HOST = /^[\w.:[\]-]+$/;

/** Few apps ask whether their caller has left, and a signal is dear to make. */
class AppRequest extends Request {
  readonly #event: PipeEvent;

  constructor(url: string, init: RequestInit, event: PipeEvent) {
    super(url, init);
    this.#event = event;
  }

  static {
    // TypeScript has `signal` as a property, and so does not let a class override it with a getter.
    Object.defineProperty(AppRequest.prototype, "signal", {
      get(this: AppRequest): AbortSignal {
        return this.#event.lifetime.signal;
      },
    });
  }
}

/** A caller tends to repeat its headers. `key` has all that they are made from. */
function headerCache(): (key: string, make: () => Headers) => Headers {
  let last = { key: "", headers: new Headers() };
  return (key, make) => {
    if (key !== last.key) last = { key, headers: make() };
    return last.headers;
  };
}

function headersOf(event: PipeEvent, base: string, originName: string): Headers {
  const headers = new Headers([...forwardedFields({ ...event, base }, originName)]);
  // Only a site's visitor sees the app under a name of its own.
  const visited = base ? undefined : headerOf(event.headers, "host");
  headers.set("host", visited && HOST.test(visited) && URL.canParse(`http://${visited}`) ? visited : "localhost");
  return headers;
}

/** Makes a method of a web app. It gives the app the request that a service behind `--forward` would get. */
export function methodOfApp(app: FetchApp): (ctx: Context, post: PostData, ...args: string[]) => unknown {
  const cached = headerCache();
  return (ctx, _, path = "", base = "", originName = "") => {
    const event = CallContext.eventOf(ctx);
    const { verb, query, body, contentType, caller } = event;
    const key = `${base}\n${originName}\n${caller.token?.name}\n${contentType}\n${event.headers}`;
    const headers = cached(key, () => headersOf(event, base, originName));
    const length = isBytes(body) ? body.length : event.length;
    const hasBody = length !== 0 && verb !== "get" && verb !== "head";
    const url = `http://${headers.get("host")}${path || "/"}${query && `?${query}`}`;
    const request = new AppRequest(
      url,
      { method: verb.toUpperCase(), headers, body: hasBody ? body : undefined },
      event,
    );
    request.headers.set("x-event-id", event.id);
    if (hasBody && length !== undefined) request.headers.set("content-length", String(length));
    const answer = app.fetch(request);
    return answer instanceof Response ? new AppResponse(answer) : Promise.resolve(answer).then(checked);
  };
}

function checked(answer: unknown): AppResponse {
  if (answer instanceof Response) return new AppResponse(answer);
  throw new TypeError("The web app's fetch did not give a Response.");
}
