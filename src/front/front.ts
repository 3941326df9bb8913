import { rmSync } from "node:fs";
import type { Server } from "bun";
import { formatHostPort } from "../base/address.ts";
import { messageOf, UserError } from "../base/errors.ts";
import type { FrontAddress } from "../config/kinds.ts";
import type { Settings } from "../config/table.ts";
import { isBytes } from "../event/body.ts";
import { buffers, OWNERS } from "../event/buffer-budget.ts";
import { nextEventId } from "../event/create.ts";
import { Refused, refusal } from "../event/failure.ts";
import { toResponse } from "../event/http.ts";
import { routeTable } from "../event/route-table.ts";
import { borrow } from "../event/spare-buffers.ts";
import type { PipeEvent, Reply, Route } from "../event/types.ts";
import { collect } from "../event/whole-body.ts";
import { log } from "../telemetry/log.ts";
import { explainBindError } from "../transport/bind-error.ts";
import { bindUnixSocket } from "../transport/unix-socket.ts";
import type { Guard } from "./guard.ts";
import { LingeringUpload } from "./lingering.ts";
import type { ReplyFilter } from "./reply-filters.ts";
import { filtersFor } from "./reply-filters.ts";
import { asksToClose, attachBody, OWN_PREFIX, splitUrl, toEvent } from "./request.ts";

/** One row of the table under `/_/`. */
export interface OwnRoute {
  readonly route: Route;
  /** It holds no data, and needs no token. */
  readonly open?: boolean;
}

export interface FrontRoutes {
  /** `/server/…` and `/client/…`. */
  readonly calls: Route;
  /** By the segment after `/_/`. */
  readonly own: Readonly<Record<string, OwnRoute>>;
}

/** For a connection with no call in progress. */
const IDLE_SECONDS = 120;
/** Bun sends a stream without Content-Length, so a body of known size up to this is read first. */
const WHOLE_REPLY_BYTES = 1024 * 1024;

export function describeFront(address: FrontAddress): string {
  return "unix" in address ? `unix:${address.unix}` : `http://${formatHostPort(address)}`;
}

/** Watching for a caller that leaves costs too much for the many calls that are over at once. */
function watchCaller({ lifetime }: PipeEvent, request: Request, server: Server<undefined>): void {
  lifetime.onLasting = (): void => {
    lifetime.onLasting = undefined;
    server.timeout(request, 0);
    if (request.signal.aborted) lifetime.end("cancelled");
    else request.signal.addEventListener("abort", () => lifetime.end("cancelled"));
  };
}

async function withUpload(route: Route, event: PipeEvent, request: Request, closing: boolean): Promise<Reply> {
  const unread = await attachBody(event, request);
  if (unread || !closing || isBytes(event.body)) return unread ?? route(event);
  const upload = new LingeringUpload(event.body);
  event.body = upload.body;
  return upload.before(await route(event));
}

async function keepingLength(reply: Reply, { lifetime }: PipeEvent): Promise<Reply> {
  lifetime.onLasting?.();
  if (reply.length === undefined || reply.length > WHOLE_REPLY_BYTES) return reply;
  if (!buffers.hasRoom(OWNERS.replies, reply.length)) return reply;
  lifetime.onEnd(buffers.charge(OWNERS.replies, reply.length).release);
  lifetime.replied();
  try {
    return { ...reply, body: await collect(reply, WHOLE_REPLY_BYTES, lifetime, { allocate: borrow }) };
  } catch (error) {
    return refusal("BadGateway", messageOf(error), "unknown");
  }
}

/** A node's HTTP side: requests become events, and replies become responses. */
export class Front {
  address: FrontAddress | undefined;
  private server: Server<undefined> | undefined;
  private readonly own: Route;
  private readonly openPaths: ReadonlySet<string>;
  private readonly filters: readonly ReplyFilter[];

  private constructor(
    private readonly settings: Settings,
    private readonly guard: Guard,
    private readonly routes: FrontRoutes,
  ) {
    const rows = Object.entries(routes.own);
    this.own = routeTable(Object.fromEntries(rows.map(([name, { route }]) => [name, route])));
    this.openPaths = new Set(rows.flatMap(([name, { open }]) => (open ? OWN_PREFIX + name : [])));
    this.filters = filtersFor(settings, guard.facesBrowsers);
  }

  /** Throws `UserError`. */
  static async start(settings: Settings, guard: Guard, routes: FrontRoutes): Promise<Front> {
    const front = new Front(settings, guard, routes);
    const { http } = settings;
    if (http === "off") return front;
    await front.bind(http).catch((error) => {
      throw error instanceof UserError ? error : explainBindError(error, describeFront(http), "--http");
    });
    return front;
  }

  get pending(): number {
    return this.server?.pendingRequests ?? 0;
  }

  /** Takes no new connections. Requests in progress go on. */
  close(): void {
    void this.server?.stop(false);
    if (this.address && "unix" in this.address && this.address.unix[0] !== "\0")
      rmSync(this.address.unix, { force: true });
    this.address = undefined;
  }

  private async bind(http: FrontAddress): Promise<void> {
    const options = {
      development: false,
      idleTimeout: IDLE_SECONDS,
      maxRequestBodySize: Number.MAX_SAFE_INTEGER,
      fetch: (request: Request, server: Server<undefined>) => this.handle(request, server),
      error(error: unknown): Response {
        log.error(`The front failed: ${messageOf(error)}`);
        return toResponse(refusal("Internal", messageOf(error), "unknown"), { id: nextEventId(), verb: "get" }, true);
      },
    };
    if ("unix" in http) {
      this.server = await bindUnixSocket(http.unix, this.settings.httpMode, this.settings.httpGroup, () =>
        Bun.serve({ ...(options as object), fetch: options.fetch, unix: http.unix }),
      );
      this.address = http;
    } else {
      this.server = Bun.serve({ ...options, hostname: http.host, port: http.port, reusePort: false });
      this.address = { host: http.host, port: this.server.port ?? http.port };
    }
  }

  private async handle(request: Request, server: Server<undefined>): Promise<Response> {
    const fields = request.headers.toJSON() as Record<string, string>;
    const url = splitUrl(request.url);
    const own = url.pathname.startsWith(OWN_PREFIX);
    const event =
      this.guard.check(fields, !own || !this.openPaths.has(url.pathname)) ?? this.read(request, fields, url);
    if ("status" in event) return toResponse(event, { id: nextEventId(), verb: request.method.toLowerCase() }, true);
    watchCaller(event, request, server);

    const route = own ? this.own : this.routes.calls;
    const uploads = event.length !== undefined || fields["transfer-encoding"];
    let reply = await (uploads ? withUpload(route, event, request, asksToClose(fields)) : route(event));
    if (!isBytes(reply.body)) reply = await keepingLength(reply, event);

    const visit = { event, fields, answered: own ? reply.recorded === true : event.deferSeconds === undefined };
    for (const filter of this.filters) reply = filter(reply, visit);
    const response = toResponse(reply, event, true);
    if (!this.address) response.headers.set("connection", "close");
    return response;
  }

  private read(request: Request, fields: Record<string, string>, url: ReturnType<typeof splitUrl>): PipeEvent | Reply {
    try {
      return toEvent(request, fields, url, this.settings.timeout * 1000);
    } catch (error) {
      if (error instanceof Refused) return error.reply;
      throw error;
    }
  }
}
