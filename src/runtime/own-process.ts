import { readFileSync, writeFileSync } from "node:fs";
import { totalmem } from "node:os";

/** From the npm package, restpipe is Bun, its flags and a script. */
export function program(): string[] {
  return Bun.main.startsWith("/$bunfs/") ? [process.execPath] : [process.execPath, ...process.execArgv, Bun.main];
}

/** The same for a child. After an upgrade the path leads to the new binary, and this link to the one that is running. */
export function runningProgram(): string[] {
  const [path = "", ...rest] = program();
  return [process.platform === "linux" ? "/proc/self/exe" : path, ...rest];
}

/** The host's memory, or the limit of this process's control group if that is less. */
export function usableMemory(): number {
  return Math.min(totalmem(), process.constrainedMemory() || Number.POSITIVE_INFINITY);
}

/** Bytes that are a process's own, swapped or not, and not pages of the binary. Nothing where there is no /proc. */
export function ownMemoryOf(pid: number): number | undefined {
  try {
    const sizes = readFileSync(`/proc/${pid}/status`, "latin1").matchAll(/^(?:RssAnon|RssShmem|VmSwap):\s+(\d+)/gm);
    return sizes.reduce((sum, [, size]) => sum + 1024 * Number(size), 0);
  } catch {
    return undefined;
  }
}

/** When the host runs out of memory, the kernel is to end this process and not its parent. */
export function volunteerForOomKiller(): void {
  try {
    writeFileSync("/proc/self/oom_score_adj", "900");
  } catch {
    // Only Linux has it.
  }
}
