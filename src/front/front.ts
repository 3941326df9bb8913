import { rmSync } from "node:fs";
import type { Server } from "bun";
import type { FrontAddress } from "../config/kinds.ts";
import type { Settings } from "../config/table.ts";
import { formatHostPort } from "../event/address.ts";
import { collect, EMPTY, isBytes } from "../event/body.ts";
import { nextEventId } from "../event/create.ts";
import { messageOf, UserError } from "../event/errors.ts";
import { CODE, ended, Refused, refusal } from "../event/failure.ts";
import { toResponse } from "../event/http.ts";
import { LIMITS } from "../event/limits.ts";
import { borrow } from "../event/spare-buffers.ts";
import type { PipeEvent, Reply, Route } from "../event/types.ts";
import { explainBindError } from "../pipe/listener.ts";
import { log } from "../telemetry/log.ts";
import { Guard, sandboxed } from "./guard.ts";
import { LingeringUpload } from "./lingering.ts";
import { OWN_PREFIX, splitUrl, toEvent } from "./request.ts";
import { bindUnixSocket, stallingOnFailure } from "./unix-socket.ts";

export interface FrontRoutes {
  /** `/server/…` and `/client/…`. */
  readonly calls: Route;
  /** `/_/…`. */
  readonly own: Route;
}

/** For a connection with no call in progress. */
const IDLE_SECONDS = 120;
/** Bun sends a stream without Content-Length, so a body of known size up to this is read first. */
const WHOLE_REPLY_BYTES = 1024 * 1024;
/** These hold no data: a probe needs no token, and the page asks for one. */
const OPEN_PATHS = new Set(["/_/health", "/_/"]);

export function describeFront(address: FrontAddress): string {
  return "unix" in address ? `unix:${address.unix}` : `http://${formatHostPort(address)}`;
}

/** A node's HTTP side: requests become events, and replies become responses. */
export class Front {
  address: FrontAddress | undefined;
  private server: Server<undefined> | undefined;
  private readonly guard: Guard;
  private readonly unix: boolean;

  /** Checks the settings; `start` binds. */
  constructor(private readonly settings: Settings) {
    this.guard = new Guard(settings);
    this.unix = settings.http !== "off" && "unix" in settings.http;
  }

  get pending(): number {
    return this.server?.pendingRequests ?? 0;
  }

  async start(routes: FrontRoutes): Promise<void> {
    const { http, httpMode, httpGroup } = this.settings;
    if (http === "off") return;
    const options = {
      development: false,
      idleTimeout: IDLE_SECONDS,
      maxRequestBodySize: Number.MAX_SAFE_INTEGER,
      fetch: (request: Request, server: Server<undefined>) => this.handle(request, server, routes),
      error(error: unknown): Response {
        log.error(`The front failed: ${messageOf(error)}`);
        return toResponse(refusal("Internal", messageOf(error), "unknown"), { id: nextEventId(), verb: "get" }, true);
      },
    };
    try {
      if ("unix" in http) {
        this.server = await bindUnixSocket(http.unix, httpMode, httpGroup, () =>
          Bun.serve({ ...(options as object), fetch: options.fetch, unix: http.unix }),
        );
        this.address = http;
      } else {
        this.server = Bun.serve({ ...options, hostname: http.host, port: http.port, reusePort: false });
        this.address = { host: http.host, port: this.server.port ?? http.port };
      }
    } catch (error) {
      throw error instanceof UserError ? error : explainBindError(error, describeFront(http), "--http");
    }
  }

  /** Takes no new connections. Requests in progress go on. */
  close(): void {
    void this.server?.stop(false);
    if (this.address && "unix" in this.address) rmSync(this.address.unix, { force: true });
    this.address = undefined;
  }

  private async handle(request: Request, server: Server<undefined>, routes: FrontRoutes): Promise<Response> {
    const fields = request.headers.toJSON() as Record<string, string>;
    const url = splitUrl(request.url);
    const own = url.pathname.startsWith(OWN_PREFIX);
    let event: PipeEvent;
    try {
      const denial = this.guard.check(fields, !own || !OPEN_PATHS.has(url.pathname));
      if (denial) return toResponse(denial, { id: nextEventId(), verb: request.method.toLowerCase() }, true);
      event = toEvent(request, fields, url, this.settings.timeout * 1000);
    } catch (error) {
      if (error instanceof Refused)
        return toResponse(error.reply, { id: nextEventId(), verb: request.method.toLowerCase() }, true);
      throw error;
    }
    const { lifetime } = event;
    lifetime.onLasting = (): void => {
      lifetime.onLasting = undefined;
      server.timeout(request, 0);
      if (request.signal.aborted) lifetime.end("cancelled");
      else request.signal.addEventListener("abort", () => lifetime.end("cancelled"));
    };
    const unread =
      event.length !== undefined || fields["transfer-encoding"] ? await this.attachBody(event, request) : undefined;
    const closing = fields.connection !== undefined && /\bclose\b/i.test(fields.connection);
    const upload = closing && !isBytes(event.body) ? new LingeringUpload(event.body) : undefined;
    if (upload) event.body = upload.body;
    let reply = unread ?? (await (own ? routes.own : routes.calls)(event));
    if (!isBytes(reply.body)) lifetime.onLasting?.();
    if (!isBytes(reply.body) && (reply.length ?? Number.POSITIVE_INFINITY) <= WHOLE_REPLY_BYTES)
      reply = await this.whole(reply, event);
    if (upload) reply = await upload.before(reply);
    const answered = own ? reply.recorded : event.deferSeconds === undefined;
    // 206 and 304 answer headers that 0.2 never carried, and as 200 they would pass for the whole.
    if (
      this.settings.statusCodes === "legacy" &&
      answered &&
      reply.code !== CODE.refused &&
      reply.status !== 206 &&
      reply.status !== 304
    ) {
      reply = { ...reply, status: 200 };
    }
    if (answered && this.guard.facesBrowsers && (fields["sec-fetch-dest"] || fields["upgrade-insecure-requests"])) {
      reply = { ...reply, headers: sandboxed(reply.headers) };
    }
    if (!isBytes(reply.body) && this.unix && closing) {
      reply = { ...reply, body: stallingOnFailure(reply.body, lifetime) };
    }
    const response = toResponse(reply, event, true);
    if (!this.address) response.headers.set("connection", "close");
    return response;
  }

  /** A body that fits one frame is read here; a larger one streams. Returns a reply if it did not all come. */
  private async attachBody(event: PipeEvent, request: Request): Promise<Reply | undefined> {
    const { lifetime } = event;
    if (event.length === undefined || event.length > LIMITS.inlineBodyBytes) {
      event.body = request.body ?? EMPTY;
      return undefined;
    }
    const over = new Promise<undefined>((resolve) => lifetime.onEnd(() => resolve(undefined)));
    const body = await Promise.race([request.bytes().catch(() => undefined), over]);
    if (!body) return ended(lifetime, "not-sent");
    event.body = body;
    event.length = undefined;
    return undefined;
  }

  private async whole(reply: Reply, { lifetime }: PipeEvent): Promise<Reply> {
    lifetime.replied();
    try {
      return { ...reply, body: await collect(reply, WHOLE_REPLY_BYTES, lifetime, borrow) };
    } catch (error) {
      return refusal("BadGateway", messageOf(error), "unknown");
    }
  }
}
