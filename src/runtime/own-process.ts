import { readFileSync, statSync, writeFileSync } from "node:fs";
import { totalmem } from "node:os";

export function isCompiled(): boolean {
  return Bun.main.startsWith("/$bunfs/");
}

/** The file that this process was started from, even if another has taken its name since. */
export function runningBinary(): string {
  return process.platform === "linux" ? "/proc/self/exe" : process.execPath;
}

export function isRunning(path: string): boolean {
  const ours = statSync(runningBinary(), { throwIfNoEntry: false });
  const theirs = statSync(path, { throwIfNoEntry: false });
  return !!ours && ours.dev === theirs?.dev && ours.ino === theirs.ino;
}

/** Replaces this process, which keeps its id. The runtime aborts if that fails, so the file must be known to run. */
export function becomeProgram(path: string, args: readonly string[], env: Record<string, string | undefined>): never {
  const given = Object.fromEntries(Object.entries(env).filter(([, value]) => value !== undefined));
  return Reflect.get(process, "execve")?.(path, ["restpipe", ...args], given) as never;
}

/** From the npm package, restpipe is Bun, its flags and a script. */
export function program(): string[] {
  return isCompiled() ? [process.execPath] : [process.execPath, ...process.execArgv, Bun.main];
}

/**
 * The command that starts this same restpipe as a child. After an upgrade its path leads to the new binary, so this
 * uses a link to the running one.
 */
export function runningProgram(): string[] {
  return [runningBinary(), ...program().slice(1)];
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
