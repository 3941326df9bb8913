import { LIMITS } from "../base/limits.ts";
import type { Peer, Role } from "../base/names.ts";
import { discard, EMPTY, streamOf } from "../event/body.ts";
import { FRONT } from "../event/callers.ts";
import { nextEventId } from "../event/create.ts";
import { CODE, Refused } from "../event/failure.ts";
import { eventOf } from "../event/from-http.ts";
import { fromBlock } from "../event/headers.ts";
import { toResponse } from "../event/http.ts";
import type { Lifetime } from "../event/lifetime.ts";
import { parseFrontPath } from "../event/path.ts";
import type { Body, PipeEvent, Reply, Route } from "../event/types.ts";
import { type CallOptions, type Context, contexts, raiseForException, thisNode } from "./api.ts";

/** One connection, as the handlers that serve it see it. Calls from the node itself come over one that is always open. */
export interface PeerRoutes {
  readonly peer: Peer;
  /** To the other end of this connection. */
  readonly back: Route;
  /** To wherever a path of this node's front leads. */
  readonly front: Route;
  readonly timeoutMs: number;
  /** This node's own name, if it is a client. */
  readonly clientName: string | undefined;
  /** The role of this node. */
  readonly role: Role;
  /** Set for the node's own callers: those at its front, who reach only what is `local`, or its own code. */
  readonly self?: "front" | "code";
}

async function contentOf({ body, json }: CallOptions): Promise<{ contentType: string; body: Body }> {
  // A Response knows the bytes and the type of everything that `fetch` takes as a body.
  const carrier = json === undefined ? new Response(body) : Response.json(json);
  const contentType =
    carrier.headers.get("content-type") ?? (typeof body === "string" ? "text/plain;charset=utf-8" : "");
  const streamed = body instanceof Blob || Symbol.asyncIterator in Object(body);
  return { contentType, body: streamed && carrier.body ? carrier.body : await carrier.bytes() };
}

/** The headers with which a caller at a front would ask for what `defer` does. */
function deferralFields({ defer }: CallOptions): Record<string, string> {
  if (!defer) return {};
  const { ttl, key, ...others } = defer === true ? ({} as Exclude<typeof defer, true>) : defer;
  const [stray] = Object.keys(others);
  if (stray) throw new TypeError(`The option defer takes ttl and key, and not ${stray}.`);
  return {
    prefer: "respond-async",
    ...(ttl !== undefined && { "x-event-ttl": String(ttl) }),
    ...(key !== undefined && { "idempotency-key": String(key) }),
  };
}

/** The nodes of this process that run user code. Only `restpipe dev` has two. */
const nodes = new Map<Role, PeerRoutes>();

/** The node that a `call` is meant for: that of the code that runs, and else the one whose front has such paths. */
function nodeFor(path: string): PeerRoutes {
  const likely = nodes.get(path.startsWith("/client/") ? "server" : "client");
  return CallContext.currentRoutes() ?? likely ?? ([...nodes.values()][0] as PeerRoutes);
}

/** Makes `call` work in this process. `routes` are those of the node's own code. */
export function serveCalls(routes: PeerRoutes): void {
  nodes.set(routes.role, routes);
  thisNode.call = (path, options) => {
    const node = nodeFor(path);
    if (node.role === "server" && !/^\/(server|client|self)\//.test(path))
      throw new TypeError(`On a server, call() takes a path that starts with /client/CLIENT/ or /self/, not ${path}.`);
    return new CallContext({ ...node, back: node.front }, NEVER, "call").call(path, options);
  };
}

const NEVER = new AbortController().signal;
const NO_PARAMS = Object.freeze({});

/** Everything is made on first use, since most handlers look at none of it. */
export class CallContext implements Context {
  readonly peer: Context["peer"];
  readonly eventId: string;
  params: unknown = NO_PARAMS;
  readonly #routes: PeerRoutes;
  readonly #method: string;
  readonly #event: Pick<PipeEvent, "query" | "headers" | "contentType" | "body" | "length"> & {
    readonly lifetime: { readonly signal: AbortSignal };
  };
  #query: URLSearchParams | undefined;
  #headers: Headers | undefined;
  #body: ReadableStream<Uint8Array> | undefined;

  constructor(routes: PeerRoutes, event: PipeEvent | AbortSignal, method: string) {
    this.#method = method;
    const isHook = event instanceof AbortSignal;
    const { peer = routes.peer, token } = isHook ? FRONT : event.caller;
    this.peer = token ? { ...peer, tokenName: token.name } : peer;
    this.eventId = isHook ? "" : event.id;
    this.#routes = routes;
    this.#event = isHook
      ? { query: "", headers: "", contentType: "", body: EMPTY, lifetime: { signal: event } }
      : event;
  }

  /** The method or hook that the running code belongs to, at any depth of `await`. */
  static currentMethod(): string | undefined {
    const ctx = contexts.getStore();
    return ctx && #method in ctx ? (ctx as CallContext).#method : undefined;
  }

  static currentRoutes(): PeerRoutes | undefined {
    const ctx = contexts.getStore();
    return ctx && #routes in ctx ? (ctx as CallContext).#routes : undefined;
  }

  /** The event of a method's context. */
  static eventOf(ctx: Context): PipeEvent {
    return (ctx as CallContext).#event as PipeEvent;
  }

  get participant_address(): string {
    return this.peer.address;
  }

  get query(): URLSearchParams {
    this.#query ??= new URLSearchParams(this.#event.query);
    return this.#query;
  }

  get headers(): Headers {
    if (this.#headers) return this.#headers;
    const { headers, contentType, body, length } = this.#event;
    const size = body instanceof Uint8Array ? body.length : length;
    this.#headers = new Headers(fromBlock(headers));
    if (contentType) this.#headers.set("content-type", contentType);
    if (size) this.#headers.set("content-length", String(size));
    return this.#headers;
  }

  get signal(): AbortSignal {
    return this.#event.lifetime.signal;
  }

  get body(): ReadableStream<Uint8Array> {
    this.#body ??= streamOf(this.#event.body);
    return this.#body;
  }

  /** A getter, so that `const { call } = ctx` works. */
  get call(): Context["call"] {
    return (path, options = {}) => this.#call(path, options);
  }

  /** W3C Trace Context: the state belongs to its parent, and goes nowhere without it. */
  #trace(fields: Record<string, string | string[]>): void {
    const [parent, state] = ["traceparent", "tracestate"].map((name) => this.headers.get(name));
    if (!parent || fields.traceparent) return;
    fields.traceparent = parent;
    if (state) fields.tracestate ??= state;
  }

  /** Only the front's way leads through the outbox, so a deferred call goes there, by the peer's name. */
  #toPeer(event: PipeEvent): Promise<Reply> {
    const { role, peer, front, back } = this.#routes;
    if (event.plan.deferSeconds === undefined) return back(event);
    event.target = role === "server" ? peer.name : "";
    return front(event);
  }

  async #call(path: string, options: CallOptions): Promise<Response> {
    const { signal, timeout } = options;
    signal?.throwIfAborted();
    if (timeout !== undefined && !(timeout > 0 && timeout <= LIMITS.timeoutSeconds)) {
      throw new RangeError(`The timeout of ctx.call() is in seconds, up to ${LIMITS.timeoutSeconds}.`);
    }
    const url = new URL(`http://front/${path.replace(/^\//, "")}`);
    const place = /^\/(server|client|self)\//.test(path) ? parseFrontPath(url.pathname) : undefined;
    if (place instanceof Refused) throw new TypeError(place.message);
    const { contentType, body } = await contentOf(options);
    const fields = {
      "content-type": contentType,
      ...new Headers(options.headers).toJSON(),
      ...deferralFields(options),
    };
    if (timeout) Object.assign(fields, { "x-event-timeout": timeout.toFixed(6) });
    this.#trace(fields);
    const method = options.method ?? (options.body || options.json !== undefined ? "post" : "get");
    const request = { method, target: "", path: url.pathname.slice(1), query: url.search.slice(1), fields, ...place };
    let event: PipeEvent;
    try {
      event = { ...eventOf(request, FRONT, this.#routes.timeoutMs), body };
    } catch (error) {
      if (!(error instanceof Refused)) throw error;
      discard(body);
      const refusal = toResponse(error.reply, { id: nextEventId(), verb: method.toLowerCase() }, false);
      return options.defer ? raiseForException(refusal) : refusal;
    }
    const { lifetime } = event;
    const cancel = (): void => lifetime.end("cancelled");
    signal?.addEventListener("abort", cancel);
    lifetime.onEnd(() => signal?.removeEventListener("abort", cancel));
    const reply = await (place ? this.#routes.front(event) : this.#toPeer(event));
    const response = toResponse(reply, event, false);
    signal?.throwIfAborted();
    // Nobody would look at the status of a call that is only queued, and so would never learn that it is not.
    if (options.defer && reply.code === CODE.refused) await raiseForException(response);
    // A handler that never reads the body would otherwise keep the call open until the pipe closes.
    if (!lifetime.ending && response.body) unread.register(response.body, lifetime);
    return response;
  }
}

const unread = new FinalizationRegistry<Lifetime>((lifetime) => lifetime.end("cancelled"));
