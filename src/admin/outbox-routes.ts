import { oneOf } from "../config/kinds.ts";
import { askerOf, BY_HEADER, FRONT, RESTPIPE } from "../event/callers.ts";
import { jsonReply, Refused } from "../event/failure.ts";
import { largeJsonReply } from "../event/large-json.ts";
import type { Caller, PipeEvent, Reply, Route } from "../event/types.ts";
import type { Deferred } from "../outbox/deferred.ts";
import type { JobView } from "../outbox/jobs.ts";
import type { Outbox } from "../outbox/outbox.ts";
import { JOB_STATES, STATES } from "../outbox/schema.ts";
import { type AdminRoute, adminRoute, LIMIT, TEXT, type TokenCheck } from "./table.ts";

const LISTED = { usually: 100, atMost: 10_000 };

function limitOf(given: number | undefined): number {
  return Math.min(given || LISTED.usually, LISTED.atMost);
}

/** `/_/events` and `/_/jobs`. In a cluster each stays with the server that accepted it, which `serverWith` finds. */
export function outboxRoutes(
  deferred: Deferred,
  cluster?: { serverWith(id: string, caller: Caller): Promise<Route | undefined> },
  readsAll: TokenCheck = () => false,
): AdminRoute[] {
  const asReader = (route: AdminRoute): AdminRoute => ({
    ...route,
    run: (event, ...rest) => route.run(readsAll(event.caller) ? { ...event, caller: FRONT } : event, ...rest),
  });
  type Work = (outbox: Outbox, id: string, event: PipeEvent, query: JobView) => Promise<Reply>;
  const one = (line: Parameters<typeof adminRoute>[0], work: Work): AdminRoute =>
    adminRoute(line, "scoped", { events: TEXT, limit: LIMIT, search: TEXT }, async (event, id, query) => {
      const { caller } = event;
      const elsewhere =
        caller === RESTPIPE || deferred.has(id, caller) ? undefined : await cluster?.serverWith(id, caller);
      if (elsewhere)
        return elsewhere({ ...event, headers: `${BY_HEADER}:${askerOf(event)}\n${event.headers}`, caller: RESTPIPE });
      const outbox = await deferred.existingOutbox();
      if (outbox) return work(outbox, id, event, query);
      throw new Refused("NotFound", "There is no such event or job.");
    });
  const job =
    (action: "wait" | "cancel" | "resume"): Work =>
    async ({ jobs }, id, event, view) => {
      await jobs[action](id, event);
      return largeJsonReply(await jobs.status(id, event, view));
    };
  const routes = [
    adminRoute(
      "GET events",
      "scoped",
      { state: oneOf(...STATES), target: TEXT, limit: LIMIT },
      async ({ caller }, _, query) => {
        const target = query.target?.toLowerCase().replace(/^server$/, "") ?? null;
        const outbox = await deferred.existingOutbox();
        return largeJsonReply({
          events: (await outbox?.list(caller, query.state ?? null, target, limitOf(query.limit))) ?? [],
        });
      },
    ),
    adminRoute("POST events/release", "operator", {}, async (event) =>
      jsonReply({ released: (await (await deferred.existingOutbox())?.release(event)) ?? 0 }),
    ),
    one("GET events/:id", async (outbox, id, event) => jsonReply(await outbox.status(id, event))),
    one("DELETE events/:id", (outbox, id, event) => outbox.cancel(id, event)),
    one("GET events/:id/reply", (outbox, id, event) => outbox.reply(id, event)),
    adminRoute("GET jobs", "scoped", { state: oneOf(...JOB_STATES), limit: LIMIT }, async ({ caller }, _, query) => {
      const outbox = await deferred.existingOutbox();
      return largeJsonReply({
        jobs: (await outbox?.jobs.list(caller, query.state ?? null, limitOf(query.limit))) ?? [],
      });
    }),
    one("GET jobs/:id", job("wait")),
    one("DELETE jobs/:id", job("cancel")),
    one("POST jobs/:id/resume", job("resume")),
    one("POST jobs/:id/retry", async ({ jobs }, id, event, view) =>
      largeJsonReply(await jobs.status(await jobs.retry(id, event), event, view), 202),
    ),
  ];
  // A token with `--can read` sees how everybody's events and jobs stand, but not what their handlers answered.
  return routes.map((route) => (route.verb === "get" && !route.path.endsWith("/reply") ? asReader(route) : route));
}
