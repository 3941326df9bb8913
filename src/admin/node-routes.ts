import type { TokenAction } from "../access/scopes.ts";
import { TOKEN_ACTIONS } from "../access/scopes.ts";
import { CONNECT, type Role } from "../base/names.ts";
import { isoTime } from "../base/time.ts";
import { INSTALLED, VERSION } from "../base/version.ts";
import type { BufferBudget } from "../event/buffer-budget.ts";
import { DIRECT } from "../event/callers.ts";
import { NO_ENDS } from "../event/ends.ts";
import { emptyReply, jsonReply, Refused } from "../event/failure.ts";
import { parseFrontPath } from "../event/path.ts";
import type { Caller, PipeEvent, Reply, Route } from "../event/types.ts";
import type { Identity } from "../identity/identity.ts";
import type { Deferred } from "../outbox/deferred.ts";
import { rowOf } from "../routing/client-list.ts";
import type { PipeTable } from "../routing/pipe-table.ts";
import { BUCKETS_MS, type CallMeter } from "../telemetry/calls.ts";
import { connectionReadings } from "../telemetry/connections.ts";
import { faults } from "../telemetry/faults.ts";
import { CallHistory } from "../telemetry/history.ts";
import { LoopLag } from "../telemetry/loop-lag.ts";
import type { Readings } from "../telemetry/metrics.ts";
import { type AdminRoute, adminRoute } from "./table.ts";

/** What a node reports of itself. */
export interface NodeReport {
  readonly role: Role;
  readonly pipes: PipeTable;
  readonly meter: CallMeter;
  readonly buffers: BufferBudget;
  readonly deferred: Deferred;
  identity(): Identity | undefined;
  healthy(): boolean;
  /** The way that the front's calls take, if it is not just `deferred.send`. */
  readonly calls?: Route;
  /** Only a server has this. */
  can?(caller: Caller, action: TokenAction): boolean;
  deploys?(): boolean;
  /** On a client with no pipe: why its last try failed. */
  whyAbsent?(): string | undefined;
}

/** `/_/status`, which the page shows. The figures are everybody's, so a scoped token gets them only if it may read. */
function statusOf(
  { role, pipes, meter, deferred, identity, healthy, can, deploys, whyAbsent }: NodeReport,
  caller: Caller,
): object {
  const { token } = caller;
  const server = role === "client" ? pipes.newest() : undefined;
  const basics = {
    role,
    name: identity()?.name ?? "",
    version: VERSION,
    healthy: healthy(),
    deploys: deploys?.() || undefined,
  };
  const rights = token && { token: token.name, can: TOKEN_ACTIONS.filter((action) => can?.(caller, action)) };
  if (rights && !rights.can.includes("read")) return { ...basics, ...rights };
  return {
    ...basics,
    ...rights,
    upgraded: INSTALLED && { binary: process.execPath, installed: INSTALLED },
    time: isoTime(Date.now()),
    uptimeMs: performance.now(),
    pipes: pipes.all.size,
    server: server && rowOf(server),
    notConnected: server ? undefined : whyAbsent?.(),
    bucketsMs: BUCKETS_MS,
    calls: meter.tallies,
    failures: meter.failures,
    outbox: deferred.figures,
    degraded: faults(),
  };
}

function readingsOf({ buffers, pipes, deferred, identity, healthy }: NodeReport): Readings {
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
    outbox_lost_total: { help: "Deferred events that have expired, or failed for good.", value: deferred.losses.total },
    outbox_oldest_age_seconds: { help: "Age of the oldest deferred event not yet finished.", value: oldestSeconds },
    certificate_expiry_timestamp_seconds: {
      help: "When this node's certificate, or an intermediate of it, expires.",
      value: expires,
    },
    resident_memory_bytes: { help: "Resident memory.", value: process.memoryUsage.rss() },
    ...connectionReadings(),
  };
}

async function metrics(node: NodeReport, more: Readings | undefined): Promise<Reply> {
  const { renderMetrics } = await import("../telemetry/metrics.ts");
  const text = await renderMetrics(node.meter, node.role, { ...readingsOf(node), ...more });
  return { ...emptyReply(200), contentType: "text/plain; version=0.0.4; charset=utf-8", body: Buffer.from(text) };
}

/** What `restpipe connect` POSTs to. The two bodies are those of a TCP connection's event. */
function connect(event: PipeEvent, path: string, calls: Route): Promise<Reply> {
  const place = parseFrontPath(`/${path}`);
  if (place instanceof Refused) throw place;
  return calls({ ...event, ...place, verb: CONNECT, headers: NO_ENDS, contentType: "", query: "", plan: DIRECT });
}

/** The routes that both roles have. `readings` are the metrics that only one has. */
export function nodeRoutes(node: NodeReport, readings?: () => Readings): AdminRoute[] {
  const { healthy } = node;
  const lag = new LoopLag();
  const history = new CallHistory(node.meter);
  return [
    adminRoute("GET ", "anyone", {}, async () => (await import("./page.ts")).page()),
    adminRoute("GET health", "anyone", {}, () => jsonReply({ healthy: healthy() }, healthy() ? 200 : 503)),
    adminRoute("GET status", "scoped", {}, ({ caller }) => jsonReply(statusOf(node, caller))),
    adminRoute(
      "GET history",
      (caller) => !!node.can?.(caller, "read"),
      {},
      () => jsonReply(history.points),
    ),
    adminRoute(
      "GET metrics",
      (caller) => !!node.can?.(caller, "metrics"),
      {},
      () => metrics(node, { ...lag.readings(), ...readings?.() }),
    ),
    adminRoute("POST connect/*", "scoped", {}, (event, path) => connect(event, path, node.calls ?? node.deferred.send)),
  ];
}
