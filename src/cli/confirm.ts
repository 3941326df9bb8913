import { ignore } from "../base/errors.ts";
import type { Settings } from "../config/table.ts";
import { runningNode } from "../host/running-node.ts";
import type { Ledger } from "../identity/ledger.ts";
import { out } from "./output.ts";

/** As many as fit in one question between servers. */
const NAMES_AT_ONCE = 50;

/** Has the running server hand a change of the ledger to the rest of its cluster, and says if it could not. Returns whether it could. */
export async function confirmInCluster(
  settings: Settings,
  ledger: Ledger,
  kind: string,
  names: readonly string[],
): Promise<boolean> {
  const node = await runningNode(settings.dir, "server");
  let silent: string[] | undefined = [];
  for (let at = 0; at < names.length && silent?.length === 0; at += NAMES_AT_ONCE) {
    const body = JSON.stringify([kind, names.slice(at, at + NAMES_AT_ONCE)]);
    const response = node?.stuck ? undefined : await node?.front("/_/confirm", { method: "POST", body }).catch(ignore);
    if (response?.status === 404) return true;
    silent = response?.ok ? ((await response.json()) as string[]) : undefined;
  }
  if (silent?.length)
    out.info(
      `Could not confirm it with these servers: ${silent.join(", ")}.\nThey take it up when they can read it from NATS. To be sure, run this command on each.`,
    );
  const clustered = settings.cluster?.length || ledger.all().filter(({ role }) => role === "server").length > 1;
  if (!silent && clustered)
    out.info(
      `Could not confirm it with any other server, because none answers from ${settings.dir}.\nThey hear of it when this one runs. To be sure, run this command on each.`,
    );
  return silent ? !silent.length : !clustered;
}
