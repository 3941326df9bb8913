import { renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { tempDir } from "./process.ts";

/** A wall clock for the processes that get its `env`, which `set` moves while they run. */
export function fakeClock(seconds = 0) {
  const path = join(tempDir(), "offset");
  const [library] = new Bun.Glob("*/faketime/libfaketimeMT.so.1").scanSync({ cwd: "/usr/lib", absolute: true });
  if (!library) throw new Error("libfaketime is missing. On Debian: apt-get install libfaketime");
  const set = (offset) => {
    writeFileSync(`${path}.new`, `${offset < 0 ? "" : "+"}${offset}`);
    renameSync(`${path}.new`, path);
  };
  set(seconds);
  return {
    set,
    env: {
      LD_PRELOAD: library,
      FAKETIME_TIMESTAMP_FILE: path,
      FAKETIME_NO_CACHE: "1",
      FAKETIME_DONT_FAKE_MONOTONIC: "1",
    },
  };
}
