import { readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { codeOf } from "../base/errors.ts";
import type { Role } from "../base/names.ts";

/** `restpipe.ROLE.node.json`: where the commands on this host find a running node. It goes when the node stops. */
export interface NodeRecord {
  readonly version: 1;
  readonly pid: number;
  /** The directory's device and inode, so that a copy of it does not lead to the original's node. */
  readonly place: string;
  readonly socket: string;
  readonly token: string;
}

export function recordPath(dir: string, role: Role): string {
  return join(dir, `restpipe.${role}.node.json`);
}

export function placeOf(dir: string): string {
  const { dev, ino } = statSync(dir, { bigint: true });
  return `${dev}:${ino}`;
}

function isAlive(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return codeOf(error) === "EPERM";
  }
}

/** Nothing unless its process is still there, and this user may read the directory. */
export function readNodeRecord(dir: string, role: Role): NodeRecord | undefined {
  try {
    const record: NodeRecord = JSON.parse(readFileSync(recordPath(dir, role), "utf8"));
    return record.version === 1 && record.place === placeOf(dir) && isAlive(record.pid) ? record : undefined;
  } catch {
    return undefined;
  }
}
