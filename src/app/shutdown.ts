import { ignore } from "../base/errors.ts";
import { nextTurn, until, within } from "../base/wait.ts";
import type { Cluster } from "../cluster/cluster.ts";
import type { Deferred } from "../outbox/deferred.ts";
import { log } from "../telemetry/log.ts";
import type { Core } from "./node.ts";

export interface Entrance {
  /** Requests in progress. */
  readonly pending: number;
  /** Takes no new connections. */
  close(): void;
}

export interface Stoppable extends Core {
  /** The front, and every other way in for callers. */
  readonly entrances: readonly Entrance[];
  readonly deferred: Deferred;
  readonly cluster?: Pick<Cluster, "stop"> | undefined;
  /** Makes or takes no more pipes, and leaves the identity as it is. */
  disconnect(): void;
}

/** The end of a drain, in which no new call is taken. With a restart and a redial, it must fit in `--wait`. */
const CLOSING_MS = 5000;
/** Stop hooks get this long within `--drain`. */
const HOOKS_MS = 2000;
/** Even when `--drain` is over, the last responses and the stop hooks get this long. */
const GRACE_MS = 200;
/** statsd's name may not resolve, and its last packet is not worth waiting for. */
const STATSD_MS = 500;

export async function shutDown(node: Stoppable): Promise<void> {
  const { settings, entrances, pipes, deferred, cluster, handlers, statsd } = node;
  const lastMoment = performance.now() + settings.drain * 1000;
  const answered = (): boolean => entrances.every(({ pending }) => pending === 0);
  const reason = `the ${settings.role} is stopping`;

  // Nothing new starts, so that what is in flight can run out.
  deferred.stop();
  node.disconnect();

  // Once a pipe drains, callers wait for the next process, and only for `--wait`. So the pipes stay open, and go on
  // taking calls, until those that were in flight are over. In a cluster the clients can move at once.
  const inFlight = cluster ? [] : [...pipes.all].flatMap((pipe) => pipe.lifetimes());
  await until(() => inFlight.every(({ ending }) => ending), lastMoment - CLOSING_MS);
  const deadline = cluster ? lastMoment : Math.min(lastMoment, performance.now() + CLOSING_MS);
  // There, too, calls go on waiting for clients, who are about to turn up on the other servers.
  if (!cluster) pipes.close();

  // The pipes go before the front, because a handler that is finishing may call through it.
  for (const pipe of pipes.all) pipe.drain(reason);
  await until(() => pipes.all.size === 0 && deferred.idle, deadline);
  for (const entrance of entrances) entrance.close();
  await until(answered, deadline);

  // The cluster goes after the front, whose last calls may have been for the other servers' clients.
  await cluster?.stop(deadline);

  if (pipes.inflight)
    log.warn(`Cutting ${pipes.inflight} call(s) short, because the drain is over (--drain ${settings.drain})`);
  for (const pipe of pipes.all) pipe.dismiss({ code: "stopped", reason });
  // The last frames go out, the calls just cut get their 502, and the stop hooks run.
  await nextTurn();
  await until(answered, performance.now() + GRACE_MS);
  const hooksDeadline = Math.max(Math.min(deadline, performance.now() + HOOKS_MS), performance.now() + GRACE_MS);
  await until(() => handlers.hooks.running === 0, hooksDeadline);

  // Last, because all of the above counts and records. A database that is still busy is recovered at the next start.
  await within(STATSD_MS, statsd.flush(), "").catch(ignore);
  if (deferred.idle) await deferred.close();
}
