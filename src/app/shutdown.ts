import { ignore } from "../base/errors.ts";
import { nextTurn, until, within } from "../base/wait.ts";
import type { Cluster } from "../cluster/cluster.ts";
import type { Settings } from "../config/table.ts";
import type { Lifetime } from "../event/lifetime.ts";
import type { CallFilter } from "../pipe/pipe.ts";
import { log } from "../telemetry/log.ts";
import type { Statsd } from "../telemetry/statsd.ts";
import type { Ingresses } from "./ingresses.ts";
import type { PipeService } from "./node.ts";

/** The end of a drain, in which no new call is taken. With a restart and a redial, it must fit in `--wait`. */
const CLOSING_MS = 5000;
/** A connection that has been open for longer than this is not a short call, and may never end. */
const SHORT_CONNECTION_MS = 1000;
/** Stop hooks get this long within `--drain`. */
const HOOKS_MS = 2000;
/** Even when `--drain` is over, the last responses and the stop hooks get this long. */
const GRACE_MS = 200;
const RECORD_MS = 1000;
/** statsd's name may not resolve, and its last packet is not worth waiting for. */
const STATSD_MS = 500;

/** `disconnect` makes the node dial or accept no more pipes. */
export async function shutDown(
  settings: Pick<Settings, "role" | "drain">,
  { pipes, deferred, handlers }: PipeService,
  ingresses: Ingresses,
  statsd: Statsd,
  disconnect: () => void,
  cluster?: Pick<Cluster, "stop">,
  fanOuts: Iterable<Lifetime> = [],
): Promise<void> {
  const lastMoment = performance.now() + settings.drain * 1000;
  const answered = (): boolean => ingresses.pending === 0;
  const reason = `the ${settings.role} is stopping`;

  // Nothing new starts, so that what is in flight can run out.
  deferred.stop();
  void handlers.schedules.stop();
  disconnect();

  pipes.endFlows(reason);

  // Once a pipe drains, callers wait for the next process, and only for `--wait`. So the pipes stay open, and go on
  // taking calls, until those that were in flight are over. In a cluster the clients can move at once.
  const inFlight = new Set(cluster ? [] : [...[...pipes.all].flatMap((pipe) => pipe.lifetimes()), ...fanOuts]);
  await until(() => inFlight.values().every(({ ending }) => ending), lastMoment);
  const deadline = cluster ? lastMoment : performance.now() + Math.min(CLOSING_MS, settings.drain * 1000);
  // There, too, calls go on waiting for clients, who are about to turn up on the other servers.
  if (!cluster) pipes.close();

  // No call is taken from here on, so nothing that is overdue or endless may prolong it.
  const overdue: CallFilter = (lifetime, kind) =>
    inFlight.has(lifetime) || (kind === "connection" && performance.now() - lifetime.startedAt > SHORT_CONNECTION_MS);
  let cut = 0;
  const drained = (): boolean => {
    pipes.endFlows(reason);
    if (!cluster) for (const pipe of pipes.all) cut += pipe.cut(overdue, reason);
    return pipes.all.size === 0;
  };

  // The pipes go before the front, because a handler that is finishing may call through it.
  for (const pipe of pipes.all) pipe.drain(reason);
  await until(drained, deadline);
  await until(() => deferred.idle, Math.min(deadline, Math.max(lastMoment, performance.now() + GRACE_MS)));
  ingresses.close();
  await until(answered, deadline);

  // The cluster goes after the front, whose last calls may have been for the other servers' clients.
  await cluster?.stop(deadline);

  if (cut + pipes.inflight)
    log.warn(`Cutting ${cut + pipes.inflight} call(s) short, because the drain is over (--drain ${settings.drain})`);
  for (const pipe of pipes.all) pipe.dismiss({ code: "stopped", reason });
  // The last frames go out, the calls just cut get their 502, and the stop hooks run.
  await nextTurn();
  await until(answered, performance.now() + GRACE_MS);
  const hooksDeadline = Math.max(Math.min(deadline, performance.now() + HOOKS_MS), performance.now() + GRACE_MS);
  // An app has what is left of --drain, and at the least as long as other hooks.
  const appDeadline = Math.max(lastMoment, performance.now() + HOOKS_MS);
  await within((handlers.closesSlowly ? appDeadline : hooksDeadline) - performance.now(), handlers.close(), "").catch(
    ignore,
  );

  // A deferred event outlives its pipe. One that has only just begun would run again if its reply were not recorded.
  await until(() => deferred.idle, performance.now() + RECORD_MS);

  // Last, because all of the above counts and records. A database that is still busy is recovered at the next start.
  await within(STATSD_MS, statsd.flush(), "").catch(ignore);
  if (deferred.idle) await deferred.close();
}
