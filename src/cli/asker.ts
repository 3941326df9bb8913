import { ignore, UserError } from "../base/errors.ts";
import type { Role } from "../base/names.ts";
import { seconds } from "../config/kinds.ts";
import type { Input } from "./command.ts";
import { expectSuccess, localFront } from "./local-front.ts";

/** How long a command that follows something waits for a node that is restarting. */
const RESTART_SECONDS = 60;
/**
 * The pause between two readings. It is needed because a node that is draining answers at once, however long it is
 * asked to wait.
 */
export const POLL_PAUSE_MS = 100;

/**
 * Asks the front about what is under `base`. With `followed`, which names that, it reads again through a restart, after
 * which the node may have another address.
 */
export async function askerFor<Answer>(
  input: Input,
  roles: readonly Role[],
  base: string,
  followed: string | undefined,
  patienceSeconds = RESTART_SECONDS,
): Promise<(rest: string, init?: RequestInit) => Promise<Answer>> {
  let front = await localFront(input, roles);
  return async (rest, init = {}) => {
    const deadline =
      performance.now() + (followed && !init.method ? Math.min(RESTART_SECONDS, patienceSeconds) * 1000 : 0);
    for (let lost = false; ; lost = true) {
      const response = await front(base + rest, init).catch(ignore);
      const late = performance.now() >= deadline;
      // Once the node is lost another may answer, which does not know of it.
      const mayPass = !response?.ok && (lost || response?.status === 503);
      if (response && (late || !mayPass)) {
        const answer = await (await expectSuccess(response)).json().catch(ignore);
        if (answer) return answer as Answer;
      } else await response?.body?.cancel().catch(ignore);
      if (late)
        throw new UserError(
          `The node has stopped answering.${followed && !init.method ? ` ${followed} goes on when it is back.` : ""}`,
        );
      await Bun.sleep(POLL_PAUSE_MS);
      front = (await localFront(input, roles).catch(ignore)) ?? front;
    }
  };
}

export const FOLLOW_TIMEOUT = seconds(0.1, 31 * 86_400);
export const FOLLOW_TIMEOUT_OPTION = {
  kind: FOLLOW_TIMEOUT,
  help: "Stop following after this long, and exit 1. The work goes on",
};
