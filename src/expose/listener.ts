import type { SecureContext } from "node:tls";
import type { Exposure } from "../config/exposure.ts";
import { NAME_MARK } from "../config/exposure.ts";
import { VISITOR_WAIT_MS } from "../event/callers.ts";
import { exceptionOf } from "../event/failure.ts";
import type { PipeEvent, Reply, Route } from "../event/types.ts";
import { limited } from "../telemetry/log.ts";

/** A route to one HTTP service. The event's `path` is the whole path that the service is asked for. */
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
  /** The route that takes an event wherever the same path at the front would lead. */
  readonly route: Route;
  readonly timeoutMs: number;
  /** `--http-host`. */
  readonly hosts: readonly string[];
  readonly fleet: FleetKnowledge | undefined;
  /** Returns a route to the HTTP service at this URL. Only the URL's origin counts. */
  serviceAt(url: string): ServiceRoute;
  /** This is set once any site has `acme`. */
  certificates?: SiteCertificates;
}

/** The certificates that a node has from ACME. */
export interface SiteCertificates {
  /** Rejects if the name has no certificate, and cannot get one now. */
  contextFor(host: string): Promise<SecureContext>;
  /** Returns the answer to a CA's challenge, if it belongs to one of this node's own orders. */
  answerTo(token: string): string | undefined;
}

/** One address that is listened on. */
export interface ExposedListener {
  /** Requests and connections in progress. */
  readonly pending: number;
  /** Applies these exposures to the visitors who come from now on. Throws `UserError`, and then changes nothing. */
  use(exposures: readonly Exposure[]): void | Promise<void>;
  /** Takes no new connections. */
  close(): void;
}

const logFailure = limited("warn", "failures at sites and ports");

/** Logs why a visitor's call failed. The visitor is not told why, so the operator must be. */
export function reportFailure({ to, noun }: Exposure, event: PipeEvent, reply: Reply): void {
  if (event.lifetime.ending !== "cancelled")
    logFailure(
      `Cannot reach ${to.includes(NAME_MARK) ? `/client/${event.target}/${noun}` : to}: ${exceptionOf(reply)?.message ?? `status ${reply.status}`}`,
      { id: event.id },
    );
}

/**
 * How long a refusal under `{name}` takes. It covers the wait for an absent client, and the way to a server and back.
 */
const REFUSAL_MS = VISITOR_WAIT_MS + 250;

/** Delays a refusal under `{name}`, so that it takes equally long whether or not the client exists. */
export async function evenOut({ plan }: PipeEvent, started: number): Promise<void> {
  if (plan.byName) await Bun.sleep(Math.max(0, started + REFUSAL_MS - performance.now()));
}
