import { existsSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { ignore, messageOf } from "../base/errors.ts";
import { randomHex } from "../base/random.ts";
import type { Settings } from "../config/table.ts";
import { Front, type FrontRoutes } from "../front/front.ts";
import { diskFault } from "../storage/disk.ts";
import { PRIVATE, replaceFile } from "../storage/files.ts";
import { type NodeRecord, placeOf, readNodeRecord, recordPaths } from "../storage/node-record.ts";
import { versioned } from "../storage/versioned.ts";
import { clearFault, setFault } from "../telemetry/faults.ts";
import { log } from "../telemetry/log.ts";

export type LocalFront = { readonly front: Front; close(): void };

const LOOK_MS = 1000;

/**
 * A second front, for the commands on this host: whoever can read the state directory finds it there, with its token.
 * Keeping that record also shows whether the directory can be written.
 */
export async function startLocalFront(settings: Settings, routes: FrontRoutes): Promise<LocalFront> {
  const { dir, role } = settings;
  // The socket is not in the state directory, where it would break copies of that, and its path might be too long.
  const name = `restpipe-${randomHex(8)}`;
  const socket = process.platform === "linux" ? `\0${name}` : join(tmpdir(), name);
  const httpToken = randomHex(24);
  const own = {
    ...settings,
    http: { unix: socket },
    httpToken,
    httpMode: 0o600,
    httpGroup: undefined,
    httpCrt: undefined,
    httpKey: undefined,
  };
  const front = await Front.start(own, routes);

  function look(): void {
    const fault = diskFault(dir);
    if (fault) setFault(dir, fault);
    else clearFault(dir, `${dir} can be written again`);
    if (!existsSync(dir) || (recorded && existsSync(recorded))) return;
    const [usual = "", spare = ""] = recordPaths(dir, role);
    const path = fault ? spare : usual;
    const record: NodeRecord = { pid: process.pid, place: placeOf(dir), socket, token: httpToken, administers: true };
    try {
      replaceFile(path, versioned(record), PRIVATE);
      recorded = path;
      if (!fault) rmSync(spare, { force: true });
    } catch (error) {
      log.debug(messageOf(error));
    }
  }

  let recorded: string | undefined;
  look();
  const timer = setInterval(look, LOOK_MS).unref();
  return {
    front,
    close(): void {
      clearInterval(timer);
      front.close();
      if (recorded && readNodeRecord(dir, role)?.socket === socket) Promise.try(rmSync, recorded).catch(ignore);
    },
  };
}
