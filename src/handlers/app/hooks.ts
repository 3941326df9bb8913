import { classOf, messageOf } from "../../base/errors.ts";
import { activity } from "../activity.ts";
import { contexts, type EventHandler } from "../api.ts";
import { CallContext, type PeerRoutes } from "../context.ts";
import { RefusedExit, runningHooks } from "../exits.ts";
import { userFrames } from "../invoke.ts";

export type AppHook = "open_hook" | "close_hook" | "health_hook";

const LONGEST_TIMER_MS = 2 ** 31 - 1;

export function overdueCause(hook: AppHook, seconds: number): string {
  return `${hook} had not finished after ${seconds} s.`;
}

function start(handler: EventHandler, hook: AppHook, ctx: CallContext): unknown {
  const outer = activity.enter(activity.slotOf(hook));
  try {
    return contexts.run(ctx, () => handler[hook]?.());
  } finally {
    activity.leave(outer);
  }
}

/** Resolves with why the hook failed, or with nothing. It never rejects, and waits for `seconds` at most. */
export async function runHook(
  handler: EventHandler,
  hook: AppHook,
  routes: PeerRoutes,
  seconds: number,
): Promise<string | undefined> {
  const overdue = new AbortController();
  const late = Promise.withResolvers<undefined>();
  const timer = setTimeout(() => late.resolve(void overdue.abort()), Math.min(seconds * 1000, LONGEST_TIMER_MS));
  runningHooks.add(hook);
  try {
    const verdict = await Promise.race([
      start(handler, hook, new CallContext(routes, overdue.signal, hook)),
      late.promise,
    ]);
    if (overdue.signal.aborted) return overdueCause(hook, seconds);
    return verdict === false && hook === "health_hook" ? `${hook} returned false.` : undefined;
  } catch (error) {
    if (error instanceof RefusedExit) return error.message;
    return `${hook} threw ${classOf(error)}: ${messageOf(error)}\n${userFrames(error)}`.trim();
  } finally {
    clearTimeout(timer);
    runningHooks.delete(hook);
  }
}
