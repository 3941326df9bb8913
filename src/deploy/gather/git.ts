import { dirname } from "node:path";

const ANSWER_MS = 10_000;

function git(cwd: string, words: readonly string[], input = ""): string {
  // A repository's own settings could name a program to run.
  const command = ["git", "-c", "core.fsmonitor=false", ...words];
  return Bun.spawnSync(command, {
    cwd,
    stdin: Buffer.from(input),
    stderr: "ignore",
    timeout: ANSWER_MS,
  }).stdout.toString();
}

/** Those of these real paths that git ignores, in the repository that holds `file`. None if there is no git, or no repository. */
export function ignoredByGit(file: string, paths: readonly string[]): Set<string> {
  const top = Bun.which("git") && git(dirname(file), ["rev-parse", "--show-toplevel"]).trim();
  if (!top) return new Set();
  const inside = paths.filter((path) => path.startsWith(`${top}/`));
  return new Set(git(top, ["check-ignore", "-z", "--stdin"], inside.join("\0")).split("\0").filter(Boolean));
}

/** The commit that a file's repository has checked out, if the file is in it and nothing has changed since. */
export function cleanCommitOf(file: string): string | undefined {
  const ask = (...words: string[]): string => (Bun.which("git") ? git(dirname(file), words).trim() : "");
  const isClean =
    !!ask("ls-files", "--", file) &&
    ask("--no-optional-locks", "status", "--porcelain", "--branch").split("\n").length === 1;
  return (isClean && /^[\da-f]{40,64}$/.exec(ask("rev-parse", "HEAD"))?.[0]) || undefined;
}
