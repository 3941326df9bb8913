import { askerOf } from "../event/callers.ts";
import { emptyReply, jsonReply } from "../event/failure.ts";
import type { KeptLog } from "../logs/kept-log.ts";
import { holdCheckpoints } from "../storage/checkpoints.ts";
import { type AdminRoute, adminRoute } from "./table.ts";

/** What the commands on a node's own host ask of its process. */
export interface ProcessControl {
  /** The log that the process keeps. */
  readonly log: KeptLog;
  settings(): Promise<object>;
  /** Throws `Refused`. */
  reload(by: string): Promise<object>;
}

/** The routes that only the local front has. */
export function localRoutes(control?: ProcessControl): AdminRoute[] {
  return [
    // It answers with a body that never ends. The databases can be copied until the caller leaves.
    adminRoute("GET backup", "operator", {}, ({ lifetime }) => {
      lifetime.onEnd(holdCheckpoints());
      return { ...emptyReply(200), body: new ReadableStream() };
    }),
    control && adminRoute("GET settings", "operator", {}, async () => jsonReply(await control.settings())),
    control &&
      adminRoute("POST reload", "operator", {}, async (event) => jsonReply(await control.reload(askerOf(event)))),
  ].filter((route) => route !== undefined);
}
