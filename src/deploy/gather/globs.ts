import { statSync } from "node:fs";
import { basename, join, relative, resolve } from "node:path";
import { UsageError } from "../../base/errors.ts";
import { ancestorsOf } from "../../base/paths.ts";
import { withHome } from "../../config/kinds.ts";
import { filesUnder, isPlain, isStateFolder } from "./file-set.ts";

// `--include` and `--exclude`.

/** The files of a glob or a folder, from the handler's folder or else from this one. Throws `UsageError`. */
export function included(glob: string, home: string): string[] {
  const named = (kind: RegExp): boolean => glob.split("/").some((step) => kind.test(step));
  for (const base of new Set([home, process.cwd()])) {
    const given = resolve(base, withHome(glob));
    const stats = statSync(given, { throwIfNoEntry: false });
    if (stats?.isFile()) return [given];
    const [, start = given, pattern = "**"] = (stats ? undefined : /^([^*?[{]*)\/(.*)$/.exec(given)) ?? [];
    const enters = (path: string, isFolder: boolean): boolean =>
      (isPlain(path) || named(basename(path).startsWith(".") ? /^\.(?!\.?$)/ : /^node_modules$/)) &&
      (isFolder
        ? (pattern.includes("**") || path.split("/").length < pattern.split("/").length) &&
          !isStateFolder(join(start, path))
        : new Bun.Glob(pattern).match(path));
    const paths = statSync(start || "/", { throwIfNoEntry: false })?.isDirectory()
      ? [...filesUnder(start || "/", enters)]
      : [];
    if (paths.length) return paths.map((path) => join(start || "/", path));
  }
  throw new UsageError(`--include ${glob} matches no file, from ${home} or from here.`);
}

/** Whether a file that a glob has found was named in full, or by a glob for dotfiles, and so is meant whatever it is. */
export function isMeant(path: string, glob: string, home: string): boolean {
  return [home, process.cwd()].some((base) => resolve(base, withHome(glob)) === path) || basename(path).startsWith(".");
}

/** A test for the paths that these globs leave out, from the handler's folder or from this one. */
export function excluding(exclude: readonly string[], home: string): (path: string) => boolean {
  const globs = exclude.map((glob) => new Bun.Glob(glob.replace(/^\.\/|\/$/g, "")));
  const matches = (path: string): boolean =>
    path !== home && [home, process.cwd()].some((base) => globs.some((glob) => glob.match(relative(base, path))));
  return (path) => ancestorsOf(path).some(matches);
}
