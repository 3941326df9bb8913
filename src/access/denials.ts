import { refuse } from "../event/failure.ts";
import type { Caller, PipeEvent, Reply } from "../event/types.ts";
import { limited } from "../telemetry/log.ts";

const logDenial = limited("warn", "denied calls");

export function denialFor({ token }: Caller): string {
  return token
    ? `That is outside the scope of the token ${token.name}.`
    : "The server's access rules do not allow this call.";
}

/** The answer is the same whether or not the target or the handler exists. */
export function deny(event: PipeEvent, message = denialFor(event.caller)): Reply {
  const call = `${event.verb.toUpperCase()} ${event.path}`.slice(0, 200);
  logDenial("Denied a call", {
    id: event.id,
    from: event.caller.peer?.name,
    token: event.caller.token?.name,
    to: event.target || undefined,
    call,
  });
  return refuse(event, "Denied", message);
}
