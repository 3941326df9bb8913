import { messageOf } from "../../base/errors.ts";
import type { HandlerHealth } from "../../event/deployed-code.ts";
import { fromServer, Interrupted } from "../host/fetch.ts";
import { LOOK_MS, type TrialNode, type TrialTerms } from "../host/node-trial.ts";
import type { HostParts } from "../host/parts.ts";
import { UPGRADE } from "../statement.ts";
import type { Binaries } from "./host-binaries.ts";
import type { UpgradeDoubt, UpgradeTrial } from "./state.ts";

const RETRY_MS = 1000;
/** Times that fetching may fail over a pipe that stays open. */
const MOST_FETCHES = 3;
/** The old binary watches a handler for twice the time that it lasted under the new one, and this much more. */
const OBSERVE_MS = 5000;

/** A new binary must also show that it can do all that the next upgrade will need. */
export function termsOf(trial: UpgradeTrial, host: HostParts, binaries: Binaries, signal: AbortSignal): TrialTerms {
  const { signed, content } = trial.binary;
  let failedFetches = 0;
  const rehearse: TrialTerms["rehearse"] = async (server) => {
    try {
      host.trust.open(signed, "upgrade");
      await binaries.rehearse(content, fromServer(server, { name: UPGRADE, content }, signal));
      return { outcome: "passed" };
    } catch (error) {
      if (signal.aborted || host.server() !== server) return undefined;
      if (!(error instanceof Interrupted))
        return { outcome: "failed", cause: `It could not take another upgrade. ${messageOf(error)}` };
      if (error.refusal === "Denied") return { outcome: "called-off" };
      const serverIsAtFault = error.refusal === "Unavailable" || error.refusal === "Busy";
      if (!serverIsAtFault && ++failedFetches >= MOST_FETCHES)
        return { outcome: "failed", cause: `It cannot fetch a block from the server: ${messageOf(error)}` };
      await Bun.sleep(RETRY_MS);
      return undefined;
    }
  };
  return { settle: trial.settle, excused: trial.excused, redials: true, rehearse };
}

export function doubtAbout(trial: UpgradeTrial, handlers: readonly string[], lastedMs: number): UpgradeDoubt {
  return { trial, handlers, observeMs: 2 * lastedMs + OBSERVE_MS };
}

/** In the old binary: resolves with those of the handlers in doubt that do not stay up under it either. */
export async function observe(doubt: UpgradeDoubt, node: TrialNode, signal: AbortSignal): Promise<string[]> {
  const which = (fits: (health: HandlerHealth) => boolean): string[] =>
    [...node.health()].flatMap(([name, health]) => (doubt.handlers.includes(name) && fits(health) ? name : []));
  for (let waitedMs = 0; waitedMs < doubt.observeMs && !signal.aborted; waitedMs += LOOK_MS) {
    const failed = which(({ failures }) => failures > 0);
    if (failed.length === doubt.handlers.length) break;
    await Bun.sleep(LOOK_MS);
  }
  return which(({ failures, up }) => failures > 0 || !up);
}
