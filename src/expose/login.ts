import type { Exposure } from "../config/exposure.ts";
import { discard, EMPTY } from "../event/body.ts";
import { exceptionOf, isFailure } from "../event/failure.ts";
import { fromBlock, plainName } from "../event/headers.ts";
import type { PipeEvent, Reply } from "../event/types.ts";
import { limited } from "../telemetry/log.ts";
import { errorPage } from "./error-page.ts";
import type { ServiceRoute } from "./listener.ts";

const MISLEADING = /^x-(original-|auth-request-redirect)/;
const logFailure = limited("warn", "failures of login services");

/** `auth`: a login service is asked about each request, as by Caddy's `forward_auth` and Traefik's. */
export class Login {
  private readonly url: URL;
  /** The plain names of `authHeaders`. */
  readonly copied: ReadonlySet<string>;

  constructor(
    private readonly exposure: Exposure,
    private readonly service: ServiceRoute,
  ) {
    this.url = new URL(exposure.auth ?? "");
    this.copied = new Set(exposure.authHeaders?.map(plainName));
  }

  /**
   * Asks the login service about a request. If the visitor may go on, this returns `undefined` and adds to the event
   * the service's headers that say who the visitor is. Otherwise it returns the reply that the visitor is to get.
   */
  async check(event: PipeEvent): Promise<Reply | undefined> {
    const path = event.path.slice(this.exposure.noun.length);
    if (this.exposure.authPaths?.some((own) => `${path}/`.startsWith(own.replace(/\/?$/, "/"))))
      return this.unlessFailed(await this.service({ ...event, path }), event);
    const asked = `x-forwarded-method:${event.verb.toUpperCase()}\nx-forwarded-uri:${path}${event.query && `?${event.query}`}\n`;
    const { id, caller, target, plan, lifetime } = event;
    const answer = await this.service({
      ...{ id, caller, target, plan, lifetime, verb: "get", contentType: "", body: EMPTY },
      path: this.url.pathname,
      query: this.url.search.slice(1),
      // These headers are removed because some services believe them in preference to the ones in `asked`.
      headers:
        event.headers.replace(/^([^:\n]+):.*\n/gm, (line, name) => (MISLEADING.test(plainName(name)) ? "" : line)) +
        asked,
    });
    if (isFailure(answer) || answer.status >= 300) {
      discard(event.body);
      return this.unlessFailed(answer, event);
    }
    discard(answer.body);
    for (const [name, value] of fromBlock(answer.headers))
      if (this.copied.has(plainName(name))) event.headers += `${name}:${value}\n`;
    return undefined;
  }

  private unlessFailed(reply: Reply, { id, lifetime }: PipeEvent): Reply {
    if (!isFailure(reply)) return reply;
    if (reply.status === 400) return errorPage(400);
    if (lifetime.ending !== "cancelled")
      logFailure(`Nobody gets in to ${this.exposure.to}, since ${this.url.origin} does not answer`, {
        id,
        detail: lifetime.ending ? "The site's timeout ran out." : exceptionOf(reply)?.message,
      });
    return errorPage(503, "The login cannot be reached at the moment.");
  }
}
