import { classOf, ignore, messageOf } from "../base/errors.ts";
import { within } from "../base/wait.ts";
import { EMPTY, textOf } from "../event/body.ts";
import { BufferBudget } from "../event/buffer-budget.ts";
import { FRONT, holderOf } from "../event/callers.ts";
import { CODE, failure } from "../event/failure.ts";
import { fromBlock } from "../event/headers.ts";
import { toResponse } from "../event/http.ts";
import type { PipeEvent, Route } from "../event/types.ts";
import { collect } from "../event/whole-body.ts";
import { readUrl, toEvent } from "../front/request.ts";
import { ServerEventHandler } from "../handlers/api.ts";
import type { PeerRoutes } from "../handlers/context.ts";
import { Dispatcher } from "../handlers/dispatcher.ts";
import { methodsOf, type UserCode } from "../handlers/load.ts";
import { LocalCode } from "../handlers/local-code.ts";
import { plainReply, toReply } from "../handlers/result.ts";
import type { Served, ServeOptions } from "../handlers/testing-api.ts";
import { connect } from "../handlers/typed-caller.ts";

// The module "restpipe/testing". It also has all of "restpipe", so that one bundle can stand in for both.
export * from "../handlers/public.ts";

const TIMEOUT_MS = 60_000;
const buffers = new BufferBudget({ maxBody: 16 * 2 ** 20, maxBuffered: Number.POSITIVE_INFINITY, wait: 0 });
const SETTINGS = { maxInflight: 1024 };
const NO_STATSD = { series: () => ({ tick: ignore, time: ignore }) };

function fakeRoute(
  replies: ServeOptions["replies"] = {},
  calls: object[],
  pathOf: (event: PipeEvent) => string,
): Route {
  return async (event) => {
    const path = pathOf(event);
    const method = event.verb.toUpperCase();
    const query = event.query && `?${event.query}`;
    const body = await collect(event, buffers.maxBody, event.lifetime);
    calls.push({ method, path: path + query, body: textOf(body) });
    const key = [path + query, path].find((each) => Object.hasOwn(replies, each));
    if (key === undefined)
      return failure(404, CODE.noHandler, "NoHandler", `serve() was given no reply for "${path}".`);
    const headers = new Headers(fromBlock(event.headers));
    if (event.contentType) headers.set("content-type", event.contentType);
    const request = new Request(new URL(path + query, "http://localhost/").href, {
      method,
      headers,
      body: body.length ? body : undefined,
    });
    try {
      const given = replies[key];
      const value =
        typeof given === "function" ? await given(request) : given instanceof Response ? given.clone() : given;
      return plainReply(value) ?? (await toReply(value, { run: (work) => work(), failed: ignore }));
    } catch (error) {
      return failure(500, CODE.threw, classOf(error), messageOf(error));
    }
  };
}

/** See `handlers/testing-api.ts`. */
export function serve<Handler extends object>(given: Handler, options: ServeOptions = {}): Served<Handler> {
  const handler: object = typeof given === "function" ? new (given as new () => object)() : given;
  const {
    role = handler instanceof ServerEventHandler ? "client" : "server",
    name = role,
    address = "127.0.0.1",
    tokenName,
  } = options.peer ?? {};
  const loaded: UserCode = {
    handler,
    methods: methodsOf(handler, "under test"),
    stateEvents: undefined,
    resolver: undefined,
  };
  const code = new LocalCode(loaded, { traceback: true, buffers });
  const dispatcher = new Dispatcher({ ...SETTINGS, role: role === "server" ? "client" : "server" }, NO_STATSD);
  dispatcher.use({ code, mounts: new Map(), deployed: new Map() });
  const calls: Served<Handler>["calls"][number][] = [];
  const routes: PeerRoutes = {
    peer: { name, address, role },
    back: fakeRoute(options.replies, calls, ({ path }) => path),
    front: fakeRoute(
      options.replies,
      calls,
      ({ target, path }) => `${target ? `/client/${target}` : "/server"}/${path}`,
    ),
    timeoutMs: TIMEOUT_MS,
    clientName: undefined,
  };
  const route = dispatcher.routeFor(routes);
  code.connected(routes);

  async function send(url: string, init?: RequestInit): Promise<Response> {
    const request = new Request(url, init);
    const event = toEvent(
      request,
      request.headers.toJSON() as Record<string, string>,
      readUrl(request.url),
      tokenName ? { ...holderOf({ name: tokenName, id: "" }), permit: "all" } : FRONT,
      TIMEOUT_MS,
    );
    request.signal.addEventListener("abort", () => event.lifetime.end("cancelled"));
    const reply = await route({
      ...event,
      body: request.body ?? EMPTY,
    });
    request.signal.throwIfAborted();
    return toResponse(reply, event, false);
  }

  const own = {
    calls,
    fetch: (path: string, init?: RequestInit) => send(`http://localhost/server/${path.replace(/^\//, "")}`, init),
    async close(): Promise<void> {
      code.disconnected(routes);
      await within(TIMEOUT_MS, code.close(), "").catch(ignore);
    },
  };
  const remote = connect<Handler>("http://localhost", { fetch: send }).server;
  return new Proxy(own, { get: (_, key) => Reflect.get(key in own ? own : remote, key) }) as unknown as Served<Handler>;
}
