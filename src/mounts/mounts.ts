import type { Settings } from "../config/table.ts";
import { UsageError } from "../event/errors.ts";
import type { Mount } from "./mount.ts";

/** The nouns of `--files` and `--forward`. Their code loads only when they are used. */
export async function loadMounts({ files, forward }: Settings): Promise<Map<string, Mount>> {
  const mounts = new Map<string, Mount>();
  for (const [name, dir] of files ?? []) mounts.set(name, (await import("./files.ts")).serveFiles(name, dir));
  for (const [name, service] of forward ?? []) {
    if (mounts.has(name))
      throw new UsageError(`The name ${name} is given to both --files and --forward. Rename one of them.`);
    mounts.set(name, (await import("./forward.ts")).forwardTo(name, service));
  }
  return mounts;
}
