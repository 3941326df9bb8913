import type { Server } from "bun";
import { formatHostPort, isLoopback } from "../base/address.ts";
import { UserError } from "../base/errors.ts";
import type { FrontAddress } from "../config/kinds.ts";
import type { Settings } from "../config/table.ts";
import { isBytes } from "../event/body.ts";
import type { BufferBudget } from "../event/buffer-budget.ts";
import { commandOf, FRONT } from "../event/callers.ts";
import { nextEventId } from "../event/create.ts";
import { Refused } from "../event/failure.ts";
import { toResponse } from "../event/http.ts";
import { asksToClose, sendLingering } from "../event/lingering.ts";
import type { Caller, PipeEvent, Reply, Route } from "../event/types.ts";
import { BindError } from "../transport/bind-error.ts";
import { Guard } from "./guard.ts";
import { keepingLength } from "./keeping-length.ts";
import { FrontListener } from "./listener.ts";
import { filtersFor, type ReplyFilter } from "./reply-filters.ts";
import { attachBody, type FrontUrl, OWN_PREFIX, readUrl, toEvent } from "./request.ts";
import { type KnownTokens, TokenCalls } from "./token-calls.ts";

export interface FrontRoutes {
  /** `/server/…` and `/client/…`. */
  readonly calls: Route;
  /** The routes under `/_/`. A path for which `isOpen` is true needs no token. */
  readonly admin: { readonly route: Route; isOpen(path: string): boolean };
  readonly tokens?: KnownTokens;
  readonly buffers: BufferBudget;
  /** This front's token is in the state directory, so a caller who has the token is believed about who they are. */
  readonly local?: true;
}

export function describeFront(address: FrontAddress): string {
  return "unix" in address
    ? `unix:${address.unix}`
    : `${address.secure ? "https" : "http"}://${formatHostPort(address)}`;
}

/**
 * Cancels the call if its caller leaves. The watch starts only once a call is slow, since it costs too much for the
 * many calls that are over at once.
 */
function watchCaller({ lifetime }: PipeEvent, request: Request, server: Server<undefined>): void {
  lifetime.onSlow = (): void => {
    lifetime.onSlow = undefined;
    server.timeout(request, 0);
    if (request.signal.aborted) lifetime.end("cancelled");
    else request.signal.addEventListener("abort", () => lifetime.end("cancelled"));
  };
}

async function withUpload(route: Route, event: PipeEvent, request: Request, closing: boolean): Promise<Reply> {
  return (await attachBody(event, request)) ?? sendLingering(event, closing, () => route(event));
}

/** A node's HTTP side: requests become events, and replies become responses. */
export class Front {
  address: FrontAddress | undefined;
  private listener: FrontListener | undefined;
  private readonly tokenCalls: TokenCalls | undefined;
  private readonly guard: Guard;
  private readonly filters: readonly ReplyFilter[];

  private constructor(
    private readonly settings: Settings,
    private readonly routes: FrontRoutes,
  ) {
    this.guard = new Guard(settings);
    this.tokenCalls = routes.tokens && new TokenCalls(routes.tokens);
    this.filters = filtersFor(settings, this.guard.facesBrowsers);
  }

  /** Throws `UserError`. */
  static async start(settings: Settings, routes: FrontRoutes): Promise<Front> {
    const front = new Front(settings, routes);
    const { http } = settings;
    if (http === "off") return front;
    front.listener = await FrontListener.open(http, settings, (request, server) => front.handle(request, server)).catch(
      (error) => {
        throw error instanceof UserError ? error : new BindError(error, describeFront(http), "--http");
      },
    );
    front.address = front.listener.address;
    return front;
  }

  get pending(): number {
    return this.listener?.pending ?? 0;
  }

  /** Takes no new connections. Requests in progress go on. */
  close(): void {
    this.listener?.close();
    this.address = undefined;
  }

  private async handle(request: Request, server: Server<undefined>): Promise<Response> {
    const fields = request.headers.toJSON() as Record<string, string>;
    const url = readUrl(request.url);
    if (url.pathname.length < OWN_PREFIX.length && /^\/_?$/.test(url.pathname) && fields.accept?.includes("text/html"))
      // The location is relative, so that it also works behind a proxy's prefix.
      return new Response(null, { status: 302, headers: { location: "./_/" } });
    const { own } = url;
    const open = own && this.routes.admin.isOpen(url.pathname.slice(OWN_PREFIX.length));
    let caller = this.guard.check(fields, !open, this.routes.tokens);
    if (this.routes.local && caller === FRONT) caller = commandOf(fields["x-restpipe-user"]);
    if (own && "kind" in caller && caller.token)
      caller = { ...caller, inTheClear: this.isInTheClear(request, fields, server) };
    if (this.settings.httpCrt) fields["x-forwarded-proto"] ??= "https";
    const event = "status" in caller ? caller : this.read(request, fields, url, caller);
    if ("status" in event) return toResponse(event, { id: nextEventId(), verb: request.method.toLowerCase() }, true);
    if (event.caller.token) this.tokenCalls?.follow(event.caller.token, event.lifetime);
    watchCaller(event, request, server);

    const route = own ? this.routes.admin.route : this.routes.calls;
    const uploads = event.length !== undefined || fields["transfer-encoding"];
    let reply = await (uploads ? withUpload(route, event, request, asksToClose(fields)) : route(event));
    if (!isBytes(reply.body)) reply = await keepingLength(reply, event, this.routes.buffers);

    const facts = {
      event,
      fields,
      pathname: url.pathname,
      answered: own ? reply.recorded === true : event.plan.deferSeconds === undefined,
    };
    for (const filter of this.filters) reply = filter(reply, facts);
    const response = toResponse(reply, event, true);
    if (!this.address) response.headers.set("connection", "close");
    return response;
  }

  /**
   * Says whether a request crossed the network unencrypted. A proxy on this host is believed about how its own caller
   * came.
   */
  private isInTheClear(request: Request, fields: Record<string, string>, server: Server<undefined>): boolean {
    const { http, httpCrt } = this.settings;
    const isFromHere = http === "off" || "unix" in http || isLoopback(server.requestIP(request)?.address ?? "");
    if (!isFromHere) return !httpCrt;
    const origins = fields["x-forwarded-for"]?.split(",") ?? [];
    return fields["x-forwarded-proto"] !== "https" && origins.some((each) => !isLoopback(each.trim()));
  }

  private read(request: Request, fields: Record<string, string>, url: FrontUrl, caller: Caller): PipeEvent | Reply {
    try {
      return toEvent(request, fields, url, caller, this.settings.timeout * 1000);
    } catch (error) {
      if (error instanceof Refused) return error.reply;
      throw error;
    }
  }
}
