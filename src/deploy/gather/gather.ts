import { existsSync, realpathSync, statSync } from "node:fs";
import { basename, dirname, join, relative, resolve } from "node:path";
import { causeOf, codeOf, UsageError, UserError } from "../../base/errors.ts";
import { ancestorsOf } from "../../base/paths.ts";
import { withHome } from "../../config/kinds.ts";
import { platformsOf } from "../addons.ts";
import type { Addon } from "../revision.ts";
import { isSafePath, packageFolderOf } from "../revision.ts";
import type { GatheredFile } from "./file-set.ts";
import { FileSet, filesUnder, holdsKey, isPlain, isStateFolder, reasonToLeave } from "./file-set.ts";
import { ImportWalk } from "./imports.ts";
import { addPackages, findPackage, readPackageJson } from "./packages.ts";

/** A stray package.json in one of these belongs to no project. */
const SHARED_FOLDER = /^\/((home|Users)(\/[^/]+)?|root|tmp|var\/tmp)?$/;

export interface GatherOptions {
  readonly include: readonly string[];
  readonly exclude: readonly string[];
  /** The text of the signing key, which no file may hold. */
  readonly secretText: string | undefined;
}

/** What goes into a revision. */
export interface Gathering {
  readonly entry: string;
  /** By path in the revision, in order. */
  readonly files: ReadonlyMap<string, GatheredFile>;
  readonly addons: readonly Addon[];
  /** Whether this path from the handler's folder is a file on this machine that is neither sent nor excluded. */
  overlooks(path: string): boolean;
  /** Files beside the handler that stay here, each with the reason. */
  readonly leftOut: ReadonlyMap<string, string>;
}

function nearest(name: string, dir: string): string | undefined {
  const folders = ancestorsOf(dir).filter((each) => each === dir || !SHARED_FOLDER.test(each));
  return folders.map((each) => join(each, name)).find(existsSync);
}

/** The file, and those that it extends. */
function tsconfigsFrom(path: string | undefined, seen: readonly string[] = []): string[] {
  if (!path || seen.includes(path)) return [];
  const parents = [Reflect.get(readPackageJson(path), "extends") ?? []]
    .flat()
    .map(String)
    .filter((each) => each.startsWith("."));
  const found = parents.map((each) =>
    ["", ".json"].map((ending) => resolve(dirname(path), each + ending)).find(existsSync),
  );
  return [path, ...found.flatMap((each) => tsconfigsFrom(each, [...seen, path]))];
}

/** The files of a glob or a folder, from the handler's folder or else from this one. Throws `UsageError`. */
function included(glob: string, home: string): string[] {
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

function addonsAmong(set: FileSet, root: string, optionalFolders: readonly string[]): Addon[] {
  const natives = [...set.files].filter(([place]) => place.endsWith(".node"));
  // A package may bring a file for each platform, and so may a project.
  const owners = Map.groupBy(natives, ([place]) => packageFolderOf(place) ?? root);
  return Array.from(owners, ([folder, files]) => ({
    name: folder === root ? relative(root, files[0]?.[0] ?? "") : folder.replace(/^.*\/node_modules\//, ""),
    platforms: [...new Set(files.flatMap(([, { real }]) => platformsOf(real)))].sort(),
    optional: optionalFolders.includes(folder),
  }));
}

function gatherFrom(entry: string, { include, exclude, secretText }: GatherOptions): Gathering {
  const [home, set] = [dirname(entry), new FileSet()];
  const [walk, leftOut] = [new ImportWalk(set), new Map<string, string>()];
  walk.add(entry, entry);
  const packageFile = nearest("package.json", home);
  const project = readPackageJson(packageFile);
  const dependencies = Object.keys({ ...project.dependencies, ...project.optionalDependencies });
  for (const path of [packageFile ?? [], tsconfigsFrom(nearest("tsconfig.json", home))].flat()) set.add(path, path);

  const globs = exclude.map((glob) => new Bun.Glob(glob.replace(/^\.\/|\/$/g, "")));
  const isExcluded = (path: string): boolean =>
    ancestorsOf(path).some(
      (each) =>
        each !== home && [home, process.cwd()].some((base) => globs.some((glob) => glob.match(relative(base, each)))),
    );
  const offer = (path: string, shared: boolean): void => {
    const reason = set.files.has(path) || isExcluded(path) ? "" : reasonToLeave(path, shared);
    if (reason) leftOut.set(path, reason);
    if (reason === undefined) walk.add(path, realpathSync(path), dependencies);
  };
  for (const glob of include)
    for (const path of included(glob, home)) {
      // One that is named in full, or by a glob for dotfiles, is meant.
      const meant =
        [home, process.cwd()].some((base) => resolve(base, withHome(glob)) === path) || basename(path).startsWith(".");
      if (meant) walk.add(path, realpathSync(path), dependencies);
      else offer(path, false);
    }
  if (walk.looksAround) {
    const enters = (path: string, isFolder: boolean): boolean =>
      isPlain(path) && !isExcluded(join(home, path)) && !(isFolder && isStateFolder(join(home, path)));
    for (const path of filesUnder(home, enters)) offer(join(home, path), !!(statSync(entry).mode & 0o044));
  }
  for (const name of walk.computesImports ? dependencies : []) {
    const real = name === "restpipe" ? undefined : findPackage(name, home);
    if (real) walk.needs.push({ name, real, from: home, optional: true });
  }

  const own = [...set.files.keys()];
  const root = ancestorsOf(home).find((dir) => own.every((place) => place.startsWith(join(dir, "/")))) ?? "/";
  const optionalFolders = addPackages(set, walk.needs, root, project);
  const files = new Map<string, GatheredFile>();
  for (const [place, file] of [...set.files].sort(([a], [b]) => (a < b ? -1 : 1))) {
    const path = relative(root, place);
    if (!isSafePath(path))
      throw new UserError(`${file.real} cannot be sent, because of its name. Leave it out with --exclude.`);
    if (secretText && !file.real.includes("/node_modules/") && holdsKey(file, secretText))
      throw new UserError(
        `${file.real} holds the signing key, which must never reach a host. Move the key, or leave the file out.`,
      );
    files.set(path, file);
  }
  return {
    entry: relative(root, entry),
    files,
    overlooks: (path) =>
      existsSync(join(home, path)) && !set.files.has(join(home, path)) && !isExcluded(join(home, path)),
    addons: addonsAmong(set, root, optionalFolders),
    leftOut: new Map(
      [...leftOut].flatMap(([place, why]) => (set.files.has(place) ? [] : [[relative(root, place), why] as const])),
    ),
  };
}

/** Chooses the files that a handler or a script needs on a host. Throws `UserError`. */
export function gather(file: string, options: GatherOptions): Gathering {
  try {
    if (statSync(file).isDirectory()) throw new UserError(`${file} is a directory. Name the handler's file in it.`);
    if (!/\.[cm]?[jt]sx?$/.test(realpathSync(file)))
      throw new UserError(`${file} is not a TypeScript or JavaScript file.`);
    return gatherFrom(realpathSync(file), options);
  } catch (error) {
    if (!codeOf(error)) throw error;
    throw new UserError(`Cannot read ${Object(error).path ?? file}: ${causeOf(error)}.`);
  }
}
