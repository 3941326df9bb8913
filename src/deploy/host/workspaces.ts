import { lstatSync, mkdtempSync, readdirSync } from "node:fs";
import { rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { basename, dirname, join } from "node:path";
import { causeOf, ignore, kindOf, UserError } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { ensureDir } from "../../storage/files.ts";
import { hashOf } from "../blocks.ts";

/** Where a script may be unpacked: in a folder whose path starts with `prefix`, if it is no larger than `mostBytes`. */
interface Ground {
  readonly prefix: string;
  readonly mostBytes: number;
}

export function removeWorkspace(dir: string): Promise<void> {
  return rm(dir, { recursive: true, force: true }).catch(ignore);
}

function create(prefix: string): string {
  try {
    return mkdtempSync(prefix);
  } catch (error) {
    throw new UserError(`Cannot write in ${dirname(prefix)}: ${causeOf(error)}.`, "disk");
  }
}

/**
 * The folders in which scripts run. They are in the state directory. When that is full, a small script runs elsewhere,
 * since it may be the one that makes room.
 */
export class Workspaces {
  private readonly grounds: readonly Ground[];
  private readonly cleared: Promise<unknown>;

  constructor(private readonly own: string) {
    const name = `restpipe-run-${hashOf(own).slice(0, 12)}-`;
    const others = new Set([tmpdir(), ...(process.platform === "linux" ? ["/dev/shm"] : [])]);
    this.grounds = [
      { prefix: `${own}/`, mostBytes: LIMITS.revisionBytes },
      ...Array.from(others, (dir) => ({ prefix: join(dir, name), mostBytes: LIMITS.displacedScriptBytes })),
    ];
    this.cleared = Promise.allSettled([
      removeWorkspace(own),
      ...this.grounds.slice(1).map(({ prefix }) => this.clear(prefix)),
    ]);
  }

  /**
   * Gives `fill` a new folder, and then one in the next place for as long as it fails for want of room. If every place
   * fails, this throws the first error.
   */
  async prepare<Result>(fill: (dir: string, mostBytes: number) => Promise<Result>): Promise<[dir: string, Result]> {
    await this.cleared;
    await Promise.try(ensureDir, this.own).catch(ignore);
    let first: unknown;
    for (const { prefix, mostBytes } of this.grounds) {
      let dir: string | undefined;
      try {
        dir = create(prefix);
        return [dir, await fill(dir, mostBytes)];
      } catch (error) {
        if (dir) await removeWorkspace(dir);
        if (kindOf(error) !== "disk" && kindOf(error) !== "disk-full") throw error;
        first ??= error;
      }
    }
    throw first;
  }

  /** Removes what a crash has left. */
  private async clear(prefix: string): Promise<void> {
    const parent = dirname(prefix);
    for (const name of readdirSync(parent).filter((each) => each.startsWith(basename(prefix))))
      if (lstatSync(join(parent, name)).uid === process.getuid?.()) await removeWorkspace(join(parent, name));
  }
}
