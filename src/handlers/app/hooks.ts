import { classOf, messageOf } from "../../base/errors.ts";
import { SELF } from "../../base/names.ts";
import { timerMsFor } from "../../base/wait.ts";
import { parsePath, splitMount } from "../../event/path.ts";
import type { PipeEvent, Route } from "../../event/types.ts";
import type { AuditEntry } from "../../telemetry/audit-entry.ts";
import { activity } from "../activity.ts";
import { contexts, type EventHandler } from "../api.ts";
import { ANY_VERB, type MethodSpec, splitName } from "../code.ts";
import { CallContext, type PeerRoutes } from "../context.ts";
import { RefusedExit, runningHooks } from "../exits.ts";
import { userFrames } from "../invoke.ts";

export type AppHook = "open_hook" | "close_hook" | "health_hook" | "audit_hook";

export function overdueCause(hook: AppHook, seconds: number): string {
  return `${hook} had not finished after ${seconds} s.`;
}

function start(handler: EventHandler, hook: AppHook, ctx: CallContext, entry: AuditEntry | undefined): unknown {
  const outer = activity.enter(activity.slotOf(hook));
  try {
    return contexts.run(ctx, () => (hook === "audit_hook" ? handler[hook]?.(entry as AuditEntry) : handler[hook]?.()));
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
  entry?: AuditEntry,
): Promise<string | undefined> {
  const overdue = new AbortController();
  const late = Promise.withResolvers<undefined>();
  const timer = setTimeout(() => late.resolve(void overdue.abort()), timerMsFor(seconds * 1000));
  runningHooks.add(hook);
  try {
    const verdict = await Promise.race([
      start(handler, hook, new CallContext(routes, overdue.signal, hook), entry),
      late.promise,
    ]);
    if (overdue.signal.aborted) return overdueCause(hook, seconds);
    return verdict === false && hook === "health_hook" ? `${hook} returned false.` : undefined;
  } catch (error) {
    if (Error.isError(error) && error instanceof RefusedExit) return error.message;
    return `${hook} threw ${classOf(error)}: ${messageOf(error)}\n${userFrames(error)}`.trim();
  } finally {
    clearTimeout(timer);
    runningHooks.delete(hook);
  }
}

function isForOneOf(methods: readonly MethodSpec[], { target, path }: PipeEvent): boolean {
  if (target !== SELF) return false;
  const [first] = splitMount(path);
  const { noun } = parsePath(path);
  return methods.some(({ name }) => {
    const own = splitName(name);
    return own.noun === (own.verb === ANY_VERB ? first : noun);
  });
}

/** As `runHook`. The app's own methods may be waiting for the hook, so a call from it to one of them fails at once. */
export async function runAppHook(
  app: { readonly handler: EventHandler; readonly methods: readonly MethodSpec[] },
  hook: AppHook,
  routes: PeerRoutes,
  seconds: number,
): Promise<string | undefined> {
  // A timer that the hook starts keeps these routes, and may call anything later.
  let isRunning = true;
  const front: Route = async (event) => {
    if (!isRunning || !isForOneOf(app.methods, event)) return routes.front(event);
    event.lifetime.end("done");
    throw new TypeError(
      `${hook} cannot call its own app at ${SELF}/, since calls wait for it. Call the method itself.`,
    );
  };
  try {
    return await runHook(app.handler, hook, { ...routes, front }, seconds);
  } finally {
    isRunning = false;
  }
}
