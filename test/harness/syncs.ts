import { chmodSync } from "node:fs";
import { join } from "node:path";
import { BINARY, linesOf, tempDir, tool } from "./process.ts";

/** A binary whose every sync is noted, and takes this much longer. It keeps its process id. */
export function withWatchedSyncs(delayMs = 0) {
  const dir = tempDir();
  const calls = "fsync,fdatasync,syncfs";
  const flags = `-D -f -qq --seccomp-bpf -y -e signal=none -e trace=${calls} ${delayMs ? `-e inject=${calls}:delay_exit=${delayMs * 1000}` : ""}`;
  const binary = join(
    tempDir({ restpipe: `#!/bin/sh\nexec ${tool("strace")} ${flags} -A -o ${dir}/syncs ${BINARY} "$@"\n` }),
    "restpipe",
  );
  chmodSync(binary, 0o755);
  return {
    binary,
    /** Each line starts with the id of its thread, which for the main one is that of the process. */
    syncs: () => linesOf(join(dir, "syncs")),
  };
}
