import { statSync } from "node:fs";

interface Look {
  readonly mark: string;
  readonly changedAt: number;
}

function lookAt(path: string): Look {
  try {
    const { ino, size, mtimeMs, ctimeMs } = statSync(path);
    return { mark: `${ino}:${size}:${mtimeMs}:${ctimeMs}`, changedAt: ctimeMs };
  } catch {
    return { mark: "", changedAt: 0 };
  }
}

/** Calls back once files have changed and then held still. It polls, which also works behind symlinks and on NFS. */
export function watchFiles(paths: () => Iterable<string>, periodMs: number, changed: () => void): Timer {
  const look = (): Map<string, Look> => new Map(Array.from(paths(), (path) => [path, lookAt(path)]));
  let seen = look();
  let calledAt = Date.now();
  let pending = false;
  return setInterval(() => {
    const now = look();
    // A file that the last callback added to the list may have changed between then and this first look at it.
    const moving = [...now].some(([path, { mark, changedAt }]) =>
      seen.has(path) ? seen.get(path)?.mark !== mark : changedAt >= calledAt - 10,
    );
    seen = now;
    if (pending && !moving) {
      calledAt = Date.now();
      changed();
    }
    pending = moving;
  }, periodMs).unref();
}
