import { isoTime } from "../base/time.ts";
import { VERSION } from "../base/version.ts";
import { emptyReply, jsonReply } from "../event/failure.ts";
import { readOnly } from "../event/route-table.ts";
import type { PipeEvent, Principal, Reply } from "../event/types.ts";
import { connectRoute } from "../front/connect.ts";
import type { OwnRoute } from "../front/front.ts";
import type { Identity } from "../identity/identity.ts";
import type { Described } from "../offers/offers.ts";
import type { Deferred } from "../outbox/deferred.ts";
import { rowOf } from "../routing/client-list.ts";
import { BUCKETS_MS } from "../telemetry/calls.ts";
import { connectionReadings } from "../telemetry/connections.ts";
import { faults } from "../telemetry/faults.ts";
import type { Readings } from "../telemetry/metrics.ts";
import type { Core } from "./node.ts";

/** What the routes under `/_/` report on. */
export interface NodeView extends Core {
  readonly deferred: Deferred;
  identity(): Identity | undefined;
  healthy(): boolean;
  /** What the caller may reach, among the clients that match. Throws `Refused`. */
  reachable(selector: string, caller: Principal): Promise<Described[]>;
  /** The metrics that only this role has. */
  readings?(): Readings;
}

/** `/_/status`, which the page shows. A scoped token gets none of the figures, which are everybody's. */
function statusOf(
  { settings: { role }, pipes, meter, deferred, identity, healthy }: NodeView,
  { token }: Principal,
): object {
  const server = role === "client" ? pipes.newest() : undefined;
  const basics = { role, name: identity()?.name ?? "", version: VERSION, healthy: healthy() };
  if (token) return { ...basics, token: token.name };
  return {
    ...basics,
    time: isoTime(Date.now()),
    uptimeMs: performance.now(),
    pipes: pipes.all.size,
    server: server && rowOf(server),
    bucketsMs: BUCKETS_MS,
    calls: meter.tallies,
    failures: meter.failures,
    outbox: deferred.figures,
    degraded: faults(),
  };
}

function readingsOf({ buffers, pipes, deferred, identity, healthy, readings }: NodeView): Readings {
  const { depth, oldestSeconds } = deferred.figures;
  const expires = Math.min(...(identity()?.chain.map(({ validToDate }) => validToDate.getTime()) ?? [0])) / 1000;
  return {
    healthy: { help: "1 on a listening server or a connected client.", value: Number(healthy()) },
    pipes: { help: "Open pipes.", value: pipes.all.size },
    pipes_opened_total: { help: "Pipes opened.", value: pipes.opened },
    pipe_calls: { help: "Calls on the pipes, either way, bodies still streaming included.", value: pipes.inflight },
    calls_waiting: { help: "Calls that wait for an absent pipe.", value: pipes.waiting.size },
    buffered_bytes: { help: "Room taken in --max-buffered.", value: buffers.used },
    buffered_waiting: { help: "Bodies that wait for room in --max-buffered.", value: buffers.waiting },
    degraded: { help: "Faults that the node is working around. /_/status lists them.", value: faults().length },
    outbox_events: { help: "Deferred events not yet finished.", value: depth },
    outbox_oldest_age_seconds: { help: "Age of the oldest deferred event not yet finished.", value: oldestSeconds },
    certificate_expiry_timestamp_seconds: {
      help: "When this node's certificate, or an intermediate of it, expires.",
      value: expires,
    },
    resident_memory_bytes: { help: "Resident memory.", value: process.memoryUsage.rss() },
    ...connectionReadings(),
    ...readings?.(),
  };
}

async function metrics(node: NodeView): Promise<Reply> {
  const { renderMetrics } = await import("../telemetry/metrics.ts");
  const text = await renderMetrics(node.meter, node.settings.role, readingsOf(node));
  return { ...emptyReply(200), contentType: "text/plain; version=0.0.4; charset=utf-8", body: Buffer.from(text) };
}

async function openApi(node: NodeView, event: PipeEvent): Promise<Reply> {
  const groups = await node.reachable(new URLSearchParams(event.query).get("clients")?.toLowerCase() || "*", event);
  return (await import("../front/openapi.ts")).openApiReply(groups, event);
}

/** The table under `/_/` that both roles have. A role adds its own rows. */
export function ownRoutes(node: NodeView): Record<string, OwnRoute> {
  const { healthy } = node;
  return {
    "": { open: true, route: readOnly(async () => (await import("../front/page.ts")).page()) },
    health: { open: true, route: readOnly(async () => jsonReply({ healthy: healthy() }, healthy() ? 200 : 503)) },
    status: { scoped: true, route: readOnly(async (event) => jsonReply(statusOf(node, event))) },
    "openapi.json": { scoped: true, route: readOnly((event) => openApi(node, event)) },
    history: { route: readOnly(async () => jsonReply(node.history.points)) },
    metrics: { route: readOnly(() => metrics(node)) },
    events: { scoped: true, route: node.deferred.serve },
    jobs: { scoped: true, route: node.deferred.serve },
    connect: { scoped: true, route: connectRoute(node.deferred.send) },
  };
}
