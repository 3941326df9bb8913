import { ignore } from "../base/errors.ts";
import { nextTurn, until, within } from "../base/wait.ts";
import type { Cluster } from "../cluster/cluster.ts";
import type { Front } from "../front/front.ts";
import type { Deferred } from "../outbox/deferred.ts";
import { log } from "../telemetry/log.ts";
import type { Core } from "./node.ts";

export interface Stoppable extends Core {
  readonly front: Front;
  readonly deferred: Deferred;
  readonly cluster?: Pick<Cluster, "stop"> | undefined;
  /** Makes or takes no more pipes, and leaves the identity as it is. */
  disconnect(): void;
}

/** Stop hooks get this long within `--drain`. */
const HOOKS_MS = 2000;
/** Even when `--drain` is over, the last responses and the stop hooks get this long. */
const GRACE_MS = 200;
/** statsd's name may not resolve, and its last packet is not worth waiting for. */
const STATSD_MS = 500;

export async function shutDown(node: Stoppable): Promise<void> {
  const { settings, front, pipes, deferred, cluster, handlers, statsd } = node;
  const deadline = performance.now() + settings.drain * 1000;
  const reason = `the ${settings.role} is stopping`;

  // Nothing new starts, so that what is in flight can run out.
  deferred.stop();
  node.disconnect();
  // In a cluster the clients are about to turn up on the other servers, so calls go on waiting for them.
  if (!cluster) pipes.close();

  // The pipes go before the front, because a handler that is finishing may call through it.
  for (const pipe of pipes.all) pipe.drain(reason);
  await until(() => pipes.all.size === 0 && deferred.idle, deadline);
  front.close();
  await until(() => front.pending === 0, deadline);

  // The cluster goes after the front, whose last calls may have been for the other servers' clients.
  await cluster?.stop(deadline);

  if (pipes.inflight)
    log.warn(`Cutting ${pipes.inflight} call(s) short, because --drain (${settings.drain} s) is over`);
  for (const pipe of pipes.all) pipe.dismiss({ code: "stopped", reason });
  // The last frames go out, the calls just cut get their 502, and the stop hooks run.
  await nextTurn();
  await until(() => front.pending === 0, performance.now() + GRACE_MS);
  const hooksDeadline = Math.max(Math.min(deadline, performance.now() + HOOKS_MS), performance.now() + GRACE_MS);
  await until(() => handlers.hooks.running === 0, hooksDeadline);

  // Last, because all of the above counts and records. A database that is still busy is recovered at the next start.
  await within(STATSD_MS, statsd.flush(), "").catch(ignore);
  if (deferred.idle) await deferred.close();
}
