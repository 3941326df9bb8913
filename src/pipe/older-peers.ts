import { CONNECT, type Peer, SERVER } from "../base/names.ts";
import { isConnection, kindOfCall } from "../event/body.ts";
import { permits } from "../event/callers.ts";
import { RESTART_PATH, RUN_PATH } from "../event/deployed-code.ts";
import { refuse } from "../event/failure.ts";
import { candidateNames } from "../event/path.ts";
import type { PipeEvent, Reply } from "../event/types.ts";

const AS_SERVER: Peer = { name: SERVER, address: "", role: "server" };

/**
 * Adapts an event so that a peer of this level can be trusted with it, or refuses it if that cannot be done. Level 0 is
 * the first release, and RestPipe 0.2 counts as -1.
 */
export function forLevel(event: PipeEvent, peer: Peer, level: number): PipeEvent | Reply {
  const { caller, verb, path } = event;
  // An older peer knows no `replayOnly`, so it is sent a malformed path. Any peer looks for the id in its record before
  // it reads the path, and then refuses a malformed path as `not-sent`.
  if (level < 2 && event.plan.record?.replayOnly) return { ...event, path: "%" };
  if (level < 4 && event.plan.record?.after)
    return refuse(event, "Busy", `The restpipe on ${peer.name} takes deferred events one at a time.`);
  if (level < 3 && path === RUN_PATH)
    return refuse(event, "NotImplemented", `The restpipe on ${peer.name} is too old to run scripts. Upgrade it.`);
  if (level < 4 && path === RESTART_PATH)
    return refuse(
      event,
      "NotImplemented",
      `The restpipe on ${peer.name} is too old to restart a deployment. Upgrade it.`,
    );
  if (level < 3 && kindOfCall(event) === "flow")
    return refuse(event, "NotImplemented", `The restpipe on ${peer.name} is too old to carry UDP. Upgrade it.`);
  if (level >= 1) return event;
  if (isConnection(event) || (caller.kind === "visitor" && (level < 0 || peer.role !== "client"))) {
    const what = verb === CONNECT ? "TCP connections" : event.upgrade ? "upgrades" : "sites";
    return refuse(event, "NotImplemented", `The restpipe on ${peer.name} is too old to carry ${what}. Upgrade it.`);
  }
  // A peer of level 0 or less knows neither sites nor tokens, but it does hold a relayed event to the handler names
  // that it is given. Without those names, it would take a site's `app/x` for the handler `get_app_x`.
  const names = candidateNames(verb, caller.kind === "visitor" ? (path.split("/", 1)[0] ?? "") : path);
  const permit = names.filter((name) => permits(caller, name));
  if (caller.kind !== "visitor" && (caller.kind !== "token" || permit.length === names.length)) return event;
  return { ...event, caller: { kind: "client", peer: caller.peer ?? AS_SERVER, permit } };
}
