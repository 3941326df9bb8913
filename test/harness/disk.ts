import { readdirSync, readFileSync, rmSync, statfsSync } from "node:fs";
import { join } from "node:path";
import { defer, exec, mustExec, tempDir } from "./process.ts";

/** A small file system, and a state directory on it. */
export async function smallDisk(size = "24m") {
  const root = tempDir();
  await mustExec(["mount", "-t", "tmpfs", "-o", `size=${size}`, "none", root]);
  defer(() => exec(["umount", "-l", root]));
  const free = () => statfsSync(root).bavail * 4096;
  return {
    dir: join(root, "state"),
    free,
    full: {
      start: () => exec(["sh", "-c", "cat /dev/zero >>filler"], { cwd: root }),
      end: () => rmSync(join(root, "filler")),
    },
    "read-only": {
      start: () => mustExec(["mount", "-o", "remount,ro", root]),
      end: () => mustExec(["mount", "-o", "remount,rw", root]),
    },
  };
}

/** All the bytes in a directory, at any depth. Its node may be running, so a file may be gone before it is read. */
export function everythingIn(dir) {
  const read = (name) => {
    try {
      return readFileSync(join(dir, name));
    } catch (error) {
      if (error.code === "EISDIR" || error.code === "ENOENT") return [];
      throw error;
    }
  };
  return Buffer.concat(readdirSync(dir, { recursive: true }).flatMap(read));
}
