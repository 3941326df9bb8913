import { accessSync, constants, existsSync, statfsSync } from "node:fs";
import { causeOf } from "../base/errors.ts";

/** With less than this free, not even a certificate can be counted on to be written. */
const FULL_BYTES = 64 * 1024;

/** Unlimited if the file system will not say. */
export function freeBytes(dir: string): number {
  try {
    const { bavail, bfree, bsize, blocks } = statfsSync(dir);
    return blocks ? (process.getuid?.() === 0 ? bfree : bavail) * bsize : Number.POSITIVE_INFINITY;
  } catch {
    return Number.POSITIVE_INFINITY;
  }
}

/** Why a directory that exists takes no writes, however much room it has. */
export function writeProtection(dir: string): string | undefined {
  try {
    accessSync(dir, constants.W_OK);
    return undefined;
  } catch (error) {
    return existsSync(dir) ? causeOf(error) : undefined;
  }
}

/** Why nothing can be written in a directory that exists. */
export function diskCause(dir: string): string | undefined {
  return writeProtection(dir) ?? (freeBytes(dir) < FULL_BYTES ? "the disk is full" : undefined);
}

/** What that means for a node. */
export function diskFault(dir: string): string | undefined {
  const cause = diskCause(dir);
  return cause && `Cannot write to ${dir}: ${cause}. Direct calls go on; joins, renewals and deferred events wait.`;
}
