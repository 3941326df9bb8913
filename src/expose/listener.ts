import type { Exposure } from "../config/exposure.ts";
import { exceptionOf } from "../event/failure.ts";
import type { PipeEvent, Reply, Route } from "../event/types.ts";
import { limited } from "../telemetry/log.ts";

/** What sites and ports need of their node. */
export interface ExposingNode {
  /** To wherever a path of the front leads. */
  readonly route: Route;
  readonly timeoutMs: number;
  /** `--http-host`. */
  readonly hosts: readonly string[];
}

/** One address that is listened on. */
export interface ExposedListener {
  /** Requests and connections in progress. */
  readonly pending: number;
  /** For the visitors to come. Throws `UserError`, and then changes nothing. */
  use(exposures: readonly Exposure[]): void;
  /** Takes no new connections. */
  close(): void;
}

const logFailure = limited("warn", "failures at sites and ports");

/** A visitor is not told why, so the operator must be. */
export function reportFailure({ to }: Exposure, event: PipeEvent, reply: Reply): void {
  if (event.lifetime.ending !== "cancelled")
    logFailure(`Cannot reach ${to}: ${exceptionOf(reply)?.message ?? `status ${reply.status}`}`, { id: event.id });
}
