import type { Settings } from "../config/table.ts";
import { BufferBudget } from "../event/buffer-budget.ts";
import { RESTPIPE } from "../event/callers.ts";
import type { Route } from "../event/types.ts";
import { Handlers } from "../handlers/handlers.ts";
import type { Deferred } from "../outbox/deferred.ts";
import { Heartbeats } from "../pipe/heartbeats.ts";
import { IdlePace } from "../pipe/idle-pace.ts";
import type { PipeSettings } from "../pipe/open.ts";
import type { Pipe } from "../pipe/pipe.ts";
import { PeerHistory } from "../routing/peer-history.ts";
import { PipeTable } from "../routing/pipe-table.ts";
import type { Audit } from "../telemetry/audit-entry.ts";
import { CallMeter } from "../telemetry/calls.ts";
import { Statsd } from "../telemetry/statsd.ts";
import { checkSettings, type Ingresses } from "./ingresses.ts";

/** A running server or client, as its process sees it. */
export interface Node {
  readonly settings: Settings;
  readonly ingresses: Ingresses;
  readonly handlers: Handlers;
  readonly pipes: PipeTable;
  /** Rejects if the node cannot go on, which ends the process. */
  readonly failure?: Promise<unknown>;
  healthy(): boolean;
  /** Returns what could not be loaded. */
  reloadIdentity(): Promise<string[]>;
  /** Tells the peer what this node now offers. */
  announce?(): Promise<void>;
  /** Only a server has this. */
  readonly audit?: Audit;
  reloadRules?(settings: Settings): void;
  reloadTrust?(settings: Settings): void;
  /** Lets calls in flight finish, for up to `--drain`. */
  stop(): Promise<void>;
}

/** The parts that both roles have, and that need nothing of the role. Throws `UserError`, before anything is written or listens. */
export async function commonParts(settings: Settings) {
  const mounts = await checkSettings(settings);
  const buffers = new BufferBudget(settings);
  const statsd = new Statsd(settings.statsd);
  const meter = new CallMeter(statsd, settings.accessLog);
  const pipes = new PipeTable(settings.wait * 1000);
  const history = new PeerHistory(pipes);
  const pipeSettings: PipeSettings = {
    heartbeats: new Heartbeats(settings),
    // A client that has not been told how often to beat leaves that to its server, as it always has.
    pace:
      settings.role === "client" && settings.sources.heartbeat ? new IdlePace(settings.heartbeat * 1000) : undefined,
    buffers,
    timeoutMs: settings.timeout * 1000,
  };
  const handlers = await Handlers.start(settings, mounts, statsd, buffers);
  return { buffers, statsd, meter, pipes, history, pipeSettings, handlers };
}

/** What a role puts on the way to its handlers: before the record of deferred events, and after it. */
interface Wrappers {
  outer?(route: Route): Route;
  inner?(route: Route): Route;
}

const asItIs = (route: Route): Route => route;

/** Puts the pipes of either role to work. */
export class PipeService {
  constructor(
    readonly pipes: PipeTable,
    readonly handlers: Handlers,
    readonly deferred: Deferred,
    private readonly meter: CallMeter,
    private readonly history: PeerHistory,
    private readonly timeoutMs: number,
  ) {}

  /** Returns the route for the pipe's events. `back` is for `ctx.call`. */
  open(
    pipe: Pipe,
    back: Route,
    questions: Route,
    { outer = asItIs, inner = asItIs }: Wrappers,
    clientName?: string,
  ): Route {
    const { meter, deferred, handlers, timeoutMs } = this;
    const { front, role } = handlers.self.routes;
    const routes = { peer: pipe.peer, back: meter.wrap("sent", back), front, timeoutMs, clientName, role };
    this.pipes.add(pipe, () => handlers.disconnect(routes));
    const calls = meter.wrap(
      "received",
      outer(deferred.receiving(pipe.peer, inner(handlers.connect(routes)))),
      pipe.peer,
    );
    return (event) => (event.caller === RESTPIPE ? questions(event) : calls(event));
  }

  /** Returns false for a pipe that never opened. */
  close(pipe: Pipe, reason: string): boolean {
    if (!this.pipes.remove(pipe)) return false;
    this.history.closed(pipe, reason);
    return true;
  }
}
