import type { Peer } from "../base/names.ts";
import { refuse } from "../event/failure.ts";
import type { PipeEvent, Principal, Reply } from "../event/types.ts";
import { limited } from "../telemetry/log.ts";

const logDenial = limited("warn", "denied calls");

export function denialFor({ token }: Principal): string {
  return token
    ? `That is outside the scope of the token ${token.name}.`
    : "The server's access rules do not allow this call.";
}

/** The same answer whether or not the target or the handler exists. */
export function deny(event: PipeEvent, caller: Peer | undefined = event.origin): Reply {
  const call = `${event.verb.toUpperCase()} ${event.path}`.slice(0, 200);
  logDenial("Denied a call", {
    id: event.id,
    from: caller?.name,
    token: event.token?.name,
    to: event.target || undefined,
    call,
  });
  return refuse(event, "Denied", denialFor(event));
}
