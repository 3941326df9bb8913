import type { SecureContext } from "node:tls";
import type { Exposure } from "../config/exposure.ts";
import { NAME_MARK } from "../config/exposure.ts";
import { VISITOR_WAIT_MS } from "../event/callers.ts";
import { exceptionOf } from "../event/failure.ts";
import type { PipeEvent, Reply, Route } from "../event/types.ts";
import { limited } from "../telemetry/log.ts";

/** To one HTTP service, with the event's `path` as the whole of its own. */
export type ServiceRoute = Route;

/** What ACME needs of a server. */
export interface FleetKnowledge {
  /** Whether a client has joined under this name, and is not revoked. */
  hasClient(name: string): boolean;
  /** Another server's answer to a CA's challenge. */
  challengeElsewhere(token: string): Promise<string | undefined>;
}

/** What sites and ports need of their node. */
export interface ExposingNode {
  /** To wherever a path of the front leads. */
  readonly route: Route;
  readonly timeoutMs: number;
  /** `--http-host`. */
  readonly hosts: readonly string[];
  readonly fleet: FleetKnowledge | undefined;
  /** Only the origin of the URL counts. */
  serviceAt(url: string): ServiceRoute;
  /** Once a site has `acme`. */
  certificates?: SiteCertificates;
}

/** The certificates that a node has from ACME. */
export interface SiteCertificates {
  /** Rejects for a name that has none, and cannot get one now. */
  contextFor(host: string): Promise<SecureContext>;
  /** For a challenge of this node's own. */
  answerTo(token: string): string | undefined;
}

/** One address that is listened on. */
export interface ExposedListener {
  /** Requests and connections in progress. */
  readonly pending: number;
  /** For the visitors to come. Throws `UserError`, and then changes nothing. */
  use(exposures: readonly Exposure[]): void | Promise<void>;
  /** Takes no new connections. */
  close(): void;
}

const logFailure = limited("warn", "failures at sites and ports");

/** A visitor is not told why, so the operator must be. */
export function reportFailure({ to, noun }: Exposure, event: PipeEvent, reply: Reply): void {
  if (event.lifetime.ending !== "cancelled")
    logFailure(
      `Cannot reach ${to.includes(NAME_MARK) ? `/client/${event.target}/${noun}` : to}: ${exceptionOf(reply)?.message ?? `status ${reply.status}`}`,
      { id: event.id },
    );
}

/** It covers the wait, and the way to a server and back. */
const REFUSAL_MS = VISITOR_WAIT_MS + 250;

/** A refusal under `{name}` takes as long whether or not the client exists. */
export async function evenOut({ plan }: PipeEvent, started: number): Promise<void> {
  if (plan.byName) await Bun.sleep(Math.max(0, started + REFUSAL_MS - performance.now()));
}
