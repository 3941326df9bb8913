import { statSync } from "node:fs";

function fingerprint(path: string): string {
  try {
    const { ino, size, mtimeMs, ctimeMs } = statSync(path);
    return `${ino}:${size}:${mtimeMs}:${ctimeMs}`;
  } catch {
    return "";
  }
}

/** Calls back once files have changed and then held still. It polls, which also works behind symlinks and on NFS. */
export function watchFiles(paths: () => Iterable<string>, periodMs: number, changed: () => void): Timer {
  const look = (): Map<string, string> => new Map(Array.from(paths(), (path) => [path, fingerprint(path)]));
  let seen = look();
  let pending = false;
  return setInterval(() => {
    const now = look();
    const moving = [...now].some(([path, mark]) => seen.has(path) && seen.get(path) !== mark);
    seen = now;
    if (pending && !moving) changed();
    pending = moving;
  }, periodMs).unref();
}
