import { askerOf } from "../event/callers.ts";
import { emptyReply, jsonReply } from "../event/failure.ts";
import type { Route } from "../event/types.ts";
import { holdCheckpoints } from "../storage/checkpoints.ts";
import { type AdminRoute, adminRoute } from "./table.ts";

/** What the commands on a node's own host ask of its process. */
export interface ProcessControl {
  settings(): Promise<object>;
  /** Throws `Refused`. */
  reload(by: string): Promise<object>;
}

/** The routes that only the local front has. `confirm` is a cluster's. */
export function localRoutes(
  control?: ProcessControl,
  ledger?: { ready(): Promise<void>; flush(): void },
  confirm?: Route,
): AdminRoute[] {
  return [
    // It answers with a body that never ends. The databases can be copied until the caller leaves.
    adminRoute("GET backup", "operator", {}, ({ lifetime }) => {
      lifetime.onEnd(holdCheckpoints());
      return { ...emptyReply(200), body: new ReadableStream() };
    }),
    control && adminRoute("GET settings", "operator", {}, async () => jsonReply(await control.settings())),
    control &&
      adminRoute("POST reload", "operator", {}, async (event) => jsonReply(await control.reload(askerOf(event)))),
    ledger &&
      adminRoute("POST flush", "operator", {}, async () =>
        jsonReply((await ledger.ready().then(() => ledger.flush())) ?? null),
      ),
    confirm && adminRoute("POST confirm", "operator", {}, confirm),
  ].filter((route) => route !== undefined);
}
