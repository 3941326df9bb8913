import { chmodSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";

const cleanups = [];
export const defer = (cleanup) => void cleanups.push(cleanup);
export const mark = () => cleanups.length;

export async function cleanUp(downTo = 0) {
  while (cleanups.length > downTo) await cleanups.pop()();
}

export function tempDir(files = {}) {
  const dir = mkdtempSync(join(tmpdir(), "restpipe-test-"));
  chmodSync(dir, 0o755);
  defer(() => rmSync(dir, { recursive: true, force: true }));
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(dir, name)), { recursive: true });
    writeFileSync(join(dir, name), content);
  }
  return dir;
}
