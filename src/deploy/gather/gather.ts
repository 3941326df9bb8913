import { existsSync, realpathSync, statSync } from "node:fs";
import { dirname, join, relative } from "node:path";
import { causeOf, codeOf, UserError } from "../../base/errors.ts";
import { ancestorsOf } from "../../base/paths.ts";
import { platformsOf } from "../addons.ts";
import type { Addon } from "../revision.ts";
import { isSafePath, isUnder, packageFolderOf } from "../revision.ts";
import type { GatheredFile, LeaveReason } from "./file-set.ts";
import { FileSet, filesUnder, isPlain, isStateFolder, reasonToLeave, TooLargeRevision } from "./file-set.ts";
import { excluding, included, isMeant } from "./globs.ts";
import { ImportWalk, type LooseEnd, nearest } from "./imports.ts";
import { layOutPackages } from "./layout.ts";
import type { PackageNeed } from "./packages.ts";
import {
  FOR_TOOLS,
  findPackage,
  InstalledPackages,
  isInstalled,
  productionNamesOf,
  readPackageJson,
} from "./packages.ts";

export interface GatherOptions {
  readonly include: readonly string[];
  readonly exclude: readonly string[];
}

/** What goes into a revision. Its paths are from the revision's root, unless they are called real. */
export interface Gathering {
  readonly entry: string;
  /** They are sorted by path. */
  readonly files: ReadonlyMap<string, GatheredFile>;
  /** By path: the workspace package that it stands for. */
  readonly links: Readonly<Record<string, string>>;
  readonly addons: readonly Addon[];
  /** Whether this path from the handler's folder is a file on this machine that is neither sent nor excluded. */
  overlooks(path: string): boolean;
  /** Files beside the code that stay here. */
  readonly leftOut: ReadonlyMap<string, LeaveReason>;
  readonly looseEnds: readonly LooseEnd[];
  /** Production dependencies that nothing is seen to import, and that stay here. */
  readonly unsent: { readonly notInstalled: readonly string[]; readonly forSize: readonly string[] };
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

/** One attempt at choosing the files of a handler. */
class Gatherer {
  private readonly set = new FileSet();
  private readonly leftOut = new Map<string, LeaveReason>();
  private readonly walk: ImportWalk;
  private readonly home: string;
  private readonly isExcluded: (path: string) => boolean;
  private readonly installed: InstalledPackages;
  private readonly dependencies: readonly string[];
  /** Whether other users can read the handler. If so, a file that they cannot read is meant to be private. */
  private readonly shared: boolean;

  constructor(
    private readonly entry: string,
    private readonly options: GatherOptions,
  ) {
    this.home = dirname(entry);
    const project = readPackageJson(nearest("package.json", this.home));
    this.isExcluded = excluding(options.exclude, this.home);
    this.installed = new InstalledPackages(project, this.home);
    this.dependencies = productionNamesOf(project);
    this.shared = !!(statSync(entry).mode & 0o044);
    this.walk = new ImportWalk(this.set, (path) => this.mayTake(path, this.shared));
  }

  /** With `declared`, all the production dependencies go, and not only those that the code is seen to import. */
  gather(declared: boolean): Gathering {
    const { entry, home, set, walk } = this;
    walk.add(entry, entry);
    this.addIncluded();
    if (walk.lookingAround.size) this.addFolder(home, this.dependencies, this.shared);
    // A package may load another by a name that it is given, which no reading of the code finds.
    const usesPackages =
      walk.needs.some(({ optional }) => !optional) || walk.looseEnds.some(({ kind }) => kind !== "folder");
    const wanted = usesPackages ? this.dependencies.filter((name) => !this.excludesPackage(name)) : [];
    if (declared) walk.needs.push(...this.needsFor(wanted, home));
    this.addWorkspacePackages();

    const own = [...set.files.keys()];
    const root = ancestorsOf(home).find((dir) => own.every((place) => place.startsWith(join(dir, "/")))) ?? "/";
    const layout = layOutPackages(set, walk.needs, root, this.installed, (name) => this.excludesPackage(name));
    const fromRoot = (path: string): string => relative(root, path);
    const places = [...set.files].sort(([a], [b]) => (a < b ? -1 : 1));
    const [, unsafe] = places.find(([place]) => !isSafePath(fromRoot(place))) ?? [];
    if (unsafe) throw new UserError(`${unsafe.real} cannot be sent, because of its name. Leave it out with --exclude.`);
    const unsent = wanted.filter((name) => !walk.needs.some((need) => need.name === name));
    const isThere = (name: string): boolean => !!findPackage(name, home);
    const isOpen = ({ kind, what = "" }: LooseEnd): boolean =>
      kind !== "folder" ||
      !(this.isExcluded(what) || isUnder(join(home, "_"), [what]) || own.some((place) => isUnder(place, [what])));
    return {
      entry: fromRoot(entry),
      files: new Map(places.map(([place, file]) => [fromRoot(place), file])),
      links: Object.fromEntries(Array.from(layout.links, ([place, target]) => [fromRoot(place), fromRoot(target)])),
      addons: addonsAmong(set, root, layout.optional),
      overlooks: (path) => {
        const place = join(home, path);
        return existsSync(place) && !set.files.has(place) && !this.isExcluded(place);
      },
      leftOut: new Map(
        [...this.leftOut].flatMap(([place, why]) => (set.files.has(place) ? [] : [[fromRoot(place), why]])),
      ),
      looseEnds: walk.looseEnds.filter(isOpen).map(({ file, kind, what }) => ({
        file: fromRoot(file),
        kind,
        what: kind === "folder" ? relative(home, what ?? "") : what,
      })),
      unsent: { notInstalled: unsent.filter((name) => !isThere(name)), forSize: unsent.filter(isThere) },
    };
  }

  private excludesPackage(name: string): boolean {
    return this.isExcluded(join(this.home, "node_modules", name));
  }

  private needsFor(names: readonly string[], from: string): PackageNeed[] {
    return names.flatMap((name) => {
      const real = findPackage(name, from);
      return real ? { name, real, from, optional: true } : [];
    });
  }

  /** Whether a file that nobody has named in full may be sent. */
  private mayTake(path: string, shared: boolean): boolean {
    if (this.set.files.has(path)) return true;
    if (this.leftOut.has(path) || this.isExcluded(path) || !isPlain(path) || isStateFolder(dirname(path))) return false;
    const reason = reasonToLeave(path, shared) ?? (shared && this.isInPrivateFolder(path) ? "private" : undefined);
    if (reason) this.leftOut.set(path, reason);
    return !reason;
  }

  private isInPrivateFolder(path: string): boolean {
    const folders = ancestorsOf(dirname(path)).filter((dir) => dir.startsWith(`${this.home}/`));
    return folders.some((dir) => !(statSync(dir).mode & 0o077));
  }

  private offer(path: string, packages: readonly string[], shared: boolean): void {
    const allows = (each: string): boolean => this.mayTake(each, shared);
    if (allows(path)) this.walk.add(path, realpathSync(path), { packages, allows });
  }

  private addIncluded(): void {
    const { home, dependencies: packages } = this;
    for (const glob of this.options.include)
      for (const path of included(glob, home)) {
        if (!isMeant(path, glob, home)) this.offer(path, packages, false);
        else this.walk.add(path, realpathSync(path), { packages, allows: (each) => this.mayTake(each, false) });
      }
  }

  private addFolder(dir: string, packages: readonly string[], shared: boolean, skips?: RegExp): void {
    const enters = (path: string, isFolder: boolean): boolean =>
      isPlain(path) &&
      !skips?.test(path) &&
      !this.isExcluded(join(dir, path)) &&
      !(isFolder && isStateFolder(join(dir, path)));
    for (const path of filesUnder(dir, enters)) this.offer(join(dir, path), packages, shared);
  }

  /** Each goes at its own place, so that its tsconfig and its relative imports mean what they do here. */
  private addWorkspacePackages(): void {
    const { needs } = this.walk;
    const seen = new Set<string>();
    // An installed package may have a workspace package as its peer.
    const reachable = [...needs];
    for (const need of reachable) {
      if (seen.has(need.real) || (need.optional && this.excludesPackage(need.name))) continue;
      seen.add(need.real);
      const inTurn = this.installed.needsOf(need, need.real);
      reachable.push(...inTurn);
      if (isInstalled(need)) continue;
      const known = needs.length;
      const names = [...inTurn.map(({ name }) => name), ...this.dependencies];
      this.addFolder(need.real, names, false, FOR_TOOLS);
      reachable.push(...needs.slice(known));
      needs.push(...inTurn);
    }
  }
}

/** Dependencies that nothing is seen to import are left out if the revision would be too large with them. */
function gatherFrom(entry: string, options: GatherOptions): Gathering {
  try {
    return new Gatherer(entry, options).gather(true);
  } catch (error) {
    if (!(error instanceof TooLargeRevision)) throw error;
    return new Gatherer(entry, options).gather(false);
  }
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
