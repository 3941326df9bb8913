import { CONNECT, type Peer, SERVER } from "../base/names.ts";
import { isConnection, kindOfCall } from "../event/body.ts";
import { permits } from "../event/callers.ts";
import { RUN_PATH } from "../event/deployed-code.ts";
import { refuse } from "../event/failure.ts";
import { candidateNames } from "../event/path.ts";
import type { PipeEvent, Reply } from "../event/types.ts";

const AS_SERVER: Peer = { name: SERVER, address: "", role: "server" };

/**
 * The event as a peer of this level can be trusted to take it, or its refusal. Level 0 is the first release, and
 * RestPipe 0.2 counts as -1.
 */
export function forLevel(event: PipeEvent, peer: Peer, level: number): PipeEvent | Reply {
  const { caller, verb, path } = event;
  // Any peer looks for the id in its record before it reads the path, and refuses a malformed path as `not-sent`.
  if (level < 2 && event.plan.record?.replayOnly) return { ...event, path: "%" };
  if (level < 3 && path === RUN_PATH)
    return refuse(event, "NotImplemented", `The restpipe on ${peer.name} is too old to run scripts. Upgrade it.`);
  if (level < 3 && kindOfCall(event) === "flow")
    return refuse(event, "NotImplemented", `The restpipe on ${peer.name} is too old to carry UDP. Upgrade it.`);
  if (level >= 1) return event;
  if (isConnection(event) || (caller.kind === "visitor" && (level < 0 || peer.role !== "client"))) {
    const what = verb === CONNECT ? "TCP connections" : event.upgrade ? "upgrades" : "sites";
    return refuse(event, "NotImplemented", `The restpipe on ${peer.name} is too old to carry ${what}. Upgrade it.`);
  }
  // Such a peer knows neither sites nor tokens, but holds a relayed event to the names that it is given. Without
  // that, it would take a site's `app/x` for the handler `get_app_x`.
  const names = candidateNames(verb, caller.kind === "visitor" ? (path.split("/", 1)[0] ?? "") : path);
  const permit = names.filter((name) => permits(caller, name));
  if (caller.kind !== "visitor" && (caller.kind !== "token" || permit.length === names.length)) return event;
  return { ...event, caller: { kind: "client", peer: caller.peer ?? AS_SERVER, permit } };
}
