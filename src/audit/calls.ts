import { ANY_OF, looksLikeSelector } from "../base/selector.ts";
import { askerOf } from "../event/callers.ts";
import { RESTART_PATH, RUN_PATH } from "../event/deployed-code.ts";
import { CODE, exceptionOf, outcomeOf } from "../event/failure.ts";
import { headerOf } from "../event/headers.ts";
import type { PipeEvent, Reply, Route } from "../event/types.ts";
import type { Audit } from "../telemetry/audit-entry.ts";

const ACTIONS = new Map([
  [RUN_PATH, "run-outcome"],
  [RESTART_PATH, "restart"],
]);

/** The query is left out, since it often holds a secret. */
function callOf({ verb, path }: PipeEvent): string {
  return `${verb.toUpperCase()} ${path}`.slice(0, 200);
}

export function noteDenial(audit: Audit, event: PipeEvent): void {
  audit({
    action: "deny",
    by: askerOf(event),
    outcome: "denied",
    detail: callOf({ ...event, path: `/_/${event.path}` }),
  });
}

/** Records a scoped token's denials and its calls other than GET and HEAD, and each host's part in anyone's script or restart. */
export function audited(audit: Audit, route: Route): Route {
  return (event) => {
    if (!event.caller.token && event.path !== RUN_PATH && event.path !== RESTART_PATH) return route(event);
    const by = askerOf(event);
    const call = callOf(event);
    const { verb, target, path } = event;
    return route(event).then((reply: Reply) => {
      const client = reply.client ?? target;
      // A fan-out's own status says nothing. Each of its calls has an entry.
      if (looksLikeSelector(target) && !reply.client && headerOf(reply.headers, "fan-out-size")) return reply;
      if (reply.code === CODE.refused && exceptionOf(reply)?.class === "Denied")
        audit({ action: "deny", by, client, outcome: "denied", detail: call });
      else if (verb !== "get" && verb !== "head") {
        const queued = event.plan.deferSeconds !== undefined && reply.status === 202;
        // A job has entries of its own.
        if (queued && looksLikeSelector(target) && !target.startsWith(ANY_OF)) return reply;
        const subject =
          path === RESTART_PATH ? (new URLSearchParams(event.query).get("name")?.slice(0, 63) ?? call) : call;
        const detail = `${subject}: ${reply.status}${reply.code ? `, code ${reply.code}` : ""}, event ${event.id}`;
        audit({
          action: (!queued && ACTIONS.get(path)) || "call",
          by,
          client,
          outcome: queued ? "queued" : outcomeOf(reply),
          detail,
        });
      }
      return reply;
    });
  };
}
