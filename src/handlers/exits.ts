import { UserError } from "../base/errors.ts";
import { userPlaceIn } from "../config/modules.ts";
import { CallContext } from "./context.ts";

/** Loads in progress. Each is told of an exit that was refused. */
const loading = new Set<(error: UserError) => void>();
/** The names of the hooks that are running now, and that must not end the node. */
export const runningHooks = new Set<string>();
let guarded = false;

export class RefusedExit extends Error {}

function guardExit(): void {
  const { exit } = process;
  guarded = true;
  process.exit = (code) => {
    const hook = CallContext.currentMethod() ?? "";
    if (runningHooks.has(hook)) throw new RefusedExit(`${hook} called process.exit(${code ?? ""}).`);
    const place = loading.size && !CallContext.currentMethod() ? userPlaceIn(new Error()) : undefined;
    if (!place) return exit(code);
    const error = new UserError(`Cannot load the handler: ${place.join("")} called process.exit(${code ?? ""}).`);
    for (const refuse of loading) refuse(error);
    throw error;
  };
}

/** Loads the user's code in this process. If its top level calls `process.exit`, the load fails and the process lives. */
export function refusingExit<Loaded>(load: () => Promise<Loaded>): Promise<Loaded> {
  if (!guarded) guardExit();
  return new Promise((resolve, reject) => {
    loading.add(reject);
    load()
      .then(resolve, reject)
      .finally(() => loading.delete(reject));
  });
}

/** The method or the place that has called `process.exit`, if it is the user's. Ask in a listener of the `exit` event. */
export function exitingUserCode(): string | undefined {
  return CallContext.currentMethod() ?? userPlaceIn(new Error())?.join("");
}

/** What has called `process.exit`, or "the handler" if that cannot be told. */
export function exitingCode(): string {
  return exitingUserCode() ?? "the handler";
}
