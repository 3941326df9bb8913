import { askWorker } from "./worker.ts";

// Bun does its file work on as many threads as there are cores, so a sync for each of thousands of files would hold up all
// other file work for minutes on a slow disk. Linux can sync them all with one call, for which Bun has none.

const WORKER = `import { dlopen } from "bun:ffi";
  const { syncfs } = dlopen("libc.so.6", { syncfs: { args: ["i32"], returns: "i32" } }).symbols;
  self.onmessage = ({ data }) => postMessage(syncfs(data) === 0);`;

/** Syncs all that has been written to the file system of this descriptor, on a thread of its own. Resolves with whether it did. */
export async function syncFileSystem(descriptor: number): Promise<boolean> {
  return process.platform === "linux" && (await askWorker(WORKER, descriptor)) === true;
}
