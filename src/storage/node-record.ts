import { existsSync, lstatSync, readFileSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { codeOf } from "../base/errors.ts";
import type { Role } from "../base/names.ts";
import { parseVersioned } from "./versioned.ts";

/** `restpipe.ROLE.node.json`: where the commands on this host find a running node. It goes when the node stops. */
export interface NodeRecord {
  readonly pid: number;
  /** The directory's device and inode, so that a copy of it does not lead to the original's node. */
  readonly place: string;
  readonly socket: string;
  readonly token: string;
  /** It has the routes that change the fleet. A node of 1.1.0 or earlier leaves that to the commands. */
  readonly administers?: boolean;
}

/** In the directory, and then for when that is full or read-only, in memory. Throws if there is no directory. */
export function recordPaths(dir: string, role: Role): string[] {
  const name = `restpipe.${role}.node.json`;
  return [join(dir, name), join(process.platform === "linux" ? "/dev/shm" : "/tmp", `.${placeOf(dir)}.${name}`)];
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

function read(path: string, dir: string): NodeRecord | undefined {
  try {
    // Anybody can write where the second one is, and could lead a command to a node of their own.
    const trusted = [0, process.getuid?.(), statSync(dir).uid].includes(lstatSync(path).uid);
    const record = parseVersioned<NodeRecord>(readFileSync(path, "utf8"), path);
    const current = record.place === placeOf(dir) && isAlive(record.pid);
    return current && (trusted || dirname(path) === dir) ? record : undefined;
  } catch {
    return undefined;
  }
}

/** Returns nothing unless the node's process is still there, and this user may read the directory. */
export function readNodeRecord(dir: string, role: Role): NodeRecord | undefined {
  const paths = existsSync(dir) ? recordPaths(dir, role) : [];
  return paths
    .toReversed()
    .map((path) => read(path, dir))
    .find(Boolean);
}
