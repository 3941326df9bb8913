import type { Settings } from "../config/table.ts";
import { BufferBudget } from "../event/buffer-budget.ts";
import type { Route } from "../event/types.ts";
import type { Front } from "../front/front.ts";
import { Guard } from "../front/guard.ts";
import { Handlers } from "../handlers/handlers.ts";
import { loadMounts } from "../mounts/mounts.ts";
import type { Deferred } from "../outbox/deferred.ts";
import { Heartbeats } from "../pipe/heartbeats.ts";
import type { PipeSettings } from "../pipe/open.ts";
import type { Pipe } from "../pipe/pipe.ts";
import { PeerHistory } from "../routing/peer-history.ts";
import { PipeTable } from "../routing/pipe-table.ts";
import { CallMeter } from "../telemetry/calls.ts";
import { Statsd } from "../telemetry/statsd.ts";
import { checkExposures, type Exposed } from "./exposed.ts";

/** A running server or client, as its process sees it. */
export interface Node {
  readonly settings: Settings;
  readonly front: Front;
  readonly exposed: Exposed;
  readonly handlers: Handlers;
  /** Rejects if the node cannot go on, which ends the process. */
  readonly failure?: Promise<unknown>;
  healthy(): boolean;
  /** Returns what could not be loaded. */
  reloadIdentity(): Promise<string[]>;
  /** Tells the peer what this node now offers. */
  announce?(): Promise<void>;
  reloadRules?(settings: Settings): void;
  /** Lets calls in flight finish, for up to `--drain`. */
  stop(): Promise<void>;
}

/** The parts that both roles have, and that need nothing of the role. Throws `UserError`, before anything is written or listens. */
export async function commonParts(settings: Settings) {
  const guard = new Guard(settings);
  checkExposures(settings);
  const buffers = new BufferBudget(settings);
  const statsd = new Statsd(settings.statsd);
  const meter = new CallMeter(statsd, settings.accessLog);
  const pipes = new PipeTable(settings.wait * 1000);
  const history = new PeerHistory(pipes);
  const pipeSettings: PipeSettings = {
    heartbeats: new Heartbeats(settings),
    buffers,
    timeoutMs: settings.timeout * 1000,
  };
  const handlers = await Handlers.load(settings, await loadMounts(settings), statsd, buffers);
  return { guard, buffers, statsd, meter, pipes, history, pipeSettings, handlers };
}

/** Puts an open pipe to work until it closes, and returns the route from it to this node's handlers. */
export type Attach = (pipe: Pipe, back: Route, clientName?: string) => Route;

export function attacher(
  pipes: PipeTable,
  handlers: Handlers,
  meter: CallMeter,
  deferred: Deferred,
  timeoutMs: number,
): Attach {
  return (pipe, back, clientName) => {
    const routes = { peer: pipe.peer, back: meter.wrap("sent", back), front: deferred.send, timeoutMs, clientName };
    pipes.add(pipe, () => handlers.disconnect(routes));
    return deferred.receiving(pipe.peer, handlers.connect(routes));
  };
}
