import { existsSync, realpathSync } from "node:fs";
import { join } from "node:path";
import { ancestorsOf } from "../../base/paths.ts";
import { readText } from "../../config/read-text.ts";
import { type FileSet, filesUnder, isPlain, reasonToLeave } from "./file-set.ts";

/** What no code reads as it runs. */
const FOR_TOOLS = /\.(d\.[cm]?ts|[cm]?[jt]s\.map)$/;

export interface PackageJson {
  readonly dependencies?: Record<string, string>;
  readonly optionalDependencies?: Record<string, string>;
  readonly peerDependencies?: Record<string, string>;
  readonly peerDependenciesMeta?: Record<string, { optional?: boolean }>;
}

/** A package that some code needs. */
export interface PackageNeed {
  readonly name: string;
  /** Where it is installed. */
  readonly real: string;
  /** The folder of that code, in the revision. */
  readonly from: string;
  readonly optional: boolean;
}

export function findPackage(name: string, from: string): string | undefined {
  const found = ancestorsOf(from)
    .map((dir) => join(dir, "node_modules", name))
    .find(existsSync);
  return found && realpathSync(found);
}

export function readPackageJson(path: string | undefined): PackageJson {
  try {
    return Object(Bun.JSONC.parse(readText(path ?? "", "the package file")));
  } catch {
    return {};
  }
}

function needsOf({ real, optional }: PackageNeed, from: string, project: PackageJson): PackageNeed[] {
  const own = readPackageJson(join(real, "package.json"));
  // An optional peer, such as typescript, is often installed only as a tool.
  const peers = Object.keys(own.peerDependencies ?? {}).filter(
    (name) => !own.peerDependenciesMeta?.[name]?.optional || project.dependencies?.[name],
  );
  const extras = Object.keys(own.optionalDependencies ?? {});
  return [...new Set([...Object.keys(own.dependencies ?? {}), ...extras, ...peers])].flatMap((name) => {
    const found = name === "restpipe" ? undefined : findPackage(name, real);
    return found ? { name, real: found, from, optional: optional || extras.includes(name) } : [];
  });
}

/**
 * Adds the packages and all that they depend on, laid out as npm would under `root`, whatever installed them. Returns the
 * folders of those that are only optional.
 */
export function addPackages(set: FileSet, needs: readonly PackageNeed[], root: string, project: PackageJson): string[] {
  const placed = new Map<string, PackageNeed>();
  // The code nearest the root goes first, so that no package comes between some code and the one that it was given.
  const queue = needs.toSorted((a, b) => a.from.length - b.from.length || Number(a.optional) - Number(b.optional));
  for (const need of queue) {
    const within = (dir: string): string => join(dir, "node_modules", need.name);
    const nearest = ancestorsOf(need.from)
      .map(within)
      .find((dir) => placed.has(dir));
    if (nearest && placed.get(nearest)?.real === need.real) {
      if (!need.optional) placed.set(nearest, need);
      continue;
    }
    const folder = within(nearest ? need.from : root);
    placed.set(folder, need);
    // One that is linked from a workspace is somebody's working folder.
    const installed = need.real.includes("/node_modules/");
    const takes = (path: string, isFolder: boolean): boolean =>
      isPlain(path) &&
      (isFolder || (!FOR_TOOLS.test(path) && (installed || !reasonToLeave(join(need.real, path), false))));
    for (const path of filesUnder(need.real, takes)) set.add(join(folder, path), join(need.real, path));
    queue.push(...needsOf(need, folder, project));
  }
  return [...placed].flatMap(([folder, { optional }]) => (optional ? folder : []));
}
