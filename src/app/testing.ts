import { classOf, ignore, messageOf } from "../base/errors.ts";
import { SELF } from "../base/names.ts";
import { within } from "../base/wait.ts";
import { EMPTY, textOf } from "../event/body.ts";
import { BufferBudget } from "../event/buffer-budget.ts";
import { FRONT, holderOf } from "../event/callers.ts";
import { CODE, failure, jsonReply, refuse } from "../event/failure.ts";
import { fromBlock, headerOf } from "../event/headers.ts";
import { toResponse } from "../event/http.ts";
import type { PipeEvent, Reply, Route } from "../event/types.ts";
import { collect } from "../event/whole-body.ts";
import { readUrl, toEvent } from "../front/request.ts";
import { ServerEventHandler } from "../handlers/api.ts";
import { SelfCalls } from "../handlers/app/self-calls.ts";
import { type PeerRoutes, serveCalls } from "../handlers/context.ts";
import { Dispatcher } from "../handlers/dispatcher.ts";
import { userCodeOf } from "../handlers/load.ts";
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
    const { deferSeconds } = event.plan;
    const key = headerOf(event.headers, "idempotency-key");
    calls.push({
      method,
      path: path + query,
      body: textOf(body),
      ...(deferSeconds && { defer: { ttl: deferSeconds, key } }),
    });
    if (deferSeconds) return jsonReply({ id: event.id, state: "queued" }, 202);
    const known = [path + query, path].find((each) => Object.hasOwn(replies, each));
    if (known === undefined)
      return failure(404, CODE.noHandler, "NoHandler", `serve() was given no reply for "${path}".`);
    const headers = new Headers(fromBlock(event.headers));
    if (event.contentType) headers.set("content-type", event.contentType);
    const request = new Request(new URL(path + query, "http://localhost/").href, {
      method,
      headers,
      body: body.length ? body : undefined,
    });
    try {
      const given = replies[known];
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
  // A module that is given whole has its web apps and hooks beside its default export.
  const exports = typeof given === "function" ? { default: given } : (given as Record<string, unknown>);
  const chosen = exports.default ?? given;
  const handler: object = typeof chosen === "function" ? new (chosen as new () => object)() : chosen;
  const {
    role = handler instanceof ServerEventHandler ? "client" : "server",
    name = role,
    address = "127.0.0.1",
    tokenName,
  } = options.peer ?? {};
  const ownRole = role === "server" ? "client" : "server";
  const dispatcher = new Dispatcher({ ...SETTINGS, role: ownRole }, NO_STATSD);
  const calls: Served<Handler>["calls"][number][] = [];
  const self = new SelfCalls(ownRole, TIMEOUT_MS, dispatcher);
  self.connect(
    fakeRoute(options.replies, calls, ({ target, path }) => `${target ? `/client/${target}` : "/server"}/${path}`),
  );
  serveCalls(self.routes);
  const settings = { traceback: true, buffers, drain: TIMEOUT_MS / 1000 };
  const code = new LocalCode(userCodeOf(handler, exports, "under test"), { ...settings, own: self.routes });
  dispatcher.use({ code, mounts: new Map(), deployed: new Map() });
  const opening = code.open();
  const whenOpen = async (event: PipeEvent): Promise<Reply | undefined> => {
    const fault = await opening;
    return fault ? refuse(event, "Unavailable", `The handler is not running. ${fault}`) : undefined;
  };
  const routes: PeerRoutes = {
    peer: { name, address, role },
    back: fakeRoute(options.replies, calls, ({ path }) => path),
    front: self.routes.front,
    timeoutMs: TIMEOUT_MS,
    clientName: undefined,
    role: ownRole,
  };
  const route = self.before(dispatcher.routeFor(routes));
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
    const reply = (await whenOpen(event)) ?? (await route({ ...event, body: request.body ?? EMPTY }));
    request.signal.throwIfAborted();
    return toResponse(reply, event, false);
  }

  const own = {
    calls,
    fetch(path: string, init?: RequestInit): Promise<Response> {
      return send(`http://localhost${path.startsWith(`${SELF}/`) ? path : `/server/${path.replace(/^\//, "")}`}`, init);
    },
    async opened(): Promise<void> {
      const fault = await opening;
      if (fault) throw new Error(fault);
    },
    async health(): Promise<string | undefined> {
      return (await opening) ?? code.health();
    },
    nextRun(method: string, after = new Date()): Date {
      const { cron, tz } = code.methods.find((each) => each.name === method)?.schedule ?? {};
      const next = cron && Bun.cron.parse(cron, after, { tz });
      if (next) return next;
      throw new Error(`${method} has no schedule.`);
    },
    async close(): Promise<void> {
      await opening;
      code.disconnected(routes);
      await within(TIMEOUT_MS, code.close(), "").catch(ignore);
    },
  };
  const remote = connect<Handler>("http://localhost", { fetch: send }).server;
  return new Proxy(own, { get: (_, key) => Reflect.get(key in own ? own : remote, key) }) as unknown as Served<Handler>;
}
