import { LIMITS } from "../../base/limits.ts";
import { DAY_MS, isoTime } from "../../base/time.ts";
import { Refused } from "../../event/failure.ts";
import { shortHash } from "../blocks.ts";
import type { Signed } from "../statement.ts";
import { openStatement } from "../statement.ts";
import type { DeployHub } from "./hub.ts";
import type { KeptScript } from "./records.ts";
import { targetIn } from "./requests.ts";

export interface ScriptOffer {
  readonly signed: Signed;
  readonly to: string;
  readonly deferred?: boolean;
}

/**
 * Adds a script, and gives up the oldest scripts that no deferred event is waiting to run. There is always room for a
 * script that is not deferred, so that a host can be repaired whatever is queued. Throws `Refused`.
 */
function withScript(
  old: readonly KeptScript[],
  script: KeptScript,
  awaited: ReadonlySet<string> | undefined,
): KeptScript[] {
  const same = old.find(
    ({ content, to, deferred }) => content === script.content && to === script.to && deferred === script.deferred,
  );
  const others = old.filter((each) => each !== same);
  const isAwaited = ({ deferred, content }: KeptScript): boolean => deferred && (awaited?.has(content) ?? true);
  if (script.deferred && others.filter(isAwaited).length >= LIMITS.keptScripts)
    throw new Refused(
      "Busy",
      `The server has ${LIMITS.keptScripts} deferred scripts that still wait for a host, which is the most.\nCancel some with \`restpipe jobs ID --cancel\`.`,
    );
  const surplus = others.length + 1 - LIMITS.keptScripts - LIMITS.recentScripts;
  const dropped = others.filter((each) => !isAwaited(each)).slice(0, Math.max(0, surplus));
  const kept = others.filter((each) => !dropped.includes(each));
  return [...kept, { ...script, expires: Math.max(script.expires, same?.expires ?? 0) }];
}

/** Lets the hosts of a selector fetch a script until its statement expires. Throws `Refused`. */
export async function offerScript(hub: DeployHub, { signed, to, deferred }: ScriptOffer, asker: string): Promise<void> {
  const { name, content, expires } = openStatement(signed, "run");
  const script = { content, expires, to: targetIn(to), deferred: !!deferred };
  if (expires <= Date.now() || expires > Date.now() + LIMITS.deferSeconds * 1000 + DAY_MS)
    throw new Refused(
      "BadRequest",
      `The run expires at ${isoTime(Math.min(expires, 8e15))}, and the server's clock says ${isoTime(Date.now())}. Set the clock that is wrong.`,
    );
  const crowded = hub.records.scripts.length >= LIMITS.keptScripts;
  const awaited = crowded ? await hub.parts.awaitedScripts() : undefined;
  await hub.revisions.accept(content, () =>
    hub.records.changeScripts((old) => withScript(old, script, awaited), {
      action: "run",
      by: `key:${signed.key}`,
      via: asker,
      detail: `${String(name).slice(0, 100)} ${shortHash(content)} to ${script.to}, sent by ${asker}`,
    }),
  );
}
