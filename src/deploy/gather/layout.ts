import { join } from "node:path";
import { ancestorsOf } from "../../base/paths.ts";
import { isUnder } from "../revision.ts";
import type { FileSet } from "./file-set.ts";
import { type InstalledPackages, isInstalled, type PackageNeed } from "./packages.ts";

export interface PackageLayout {
  /** The folders of the packages that the code may do without. */
  readonly optional: readonly string[];
  /** By folder: the workspace package that it stands for. */
  readonly links: ReadonlyMap<string, string>;
}

/**
 * Adds the packages and all that they depend on, laid out as npm would under `root`, whatever installed them. The files of
 * workspace packages must be in the set already, at their own places.
 */
export function layOutPackages(
  set: FileSet,
  needs: readonly PackageNeed[],
  root: string,
  installed: InstalledPackages,
  isExcluded: (name: string) => boolean,
): PackageLayout {
  const placed = new Map<string, PackageNeed>();
  const links = new Map<string, string>();
  const own = [...set.files].filter(([place]) => !place.includes("/node_modules/"));
  // The code nearest the root goes first, so that no package comes between some code and the one that it was given.
  const queue = needs.toSorted((a, b) => a.from.length - b.from.length || Number(a.optional) - Number(b.optional));
  for (const need of queue) {
    if (need.optional && isExcluded(need.name)) continue;
    const within = (dir: string): string => join(dir, "node_modules", need.name);
    const nearest = ancestorsOf(need.from)
      .map(within)
      .find((dir) => placed.has(dir));
    const there = nearest && placed.get(nearest);
    if (nearest && there && there.real === need.real) {
      if (need.optional || !there.optional) continue;
      placed.set(nearest, need);
      queue.push(...installed.needsOf(need, nearest).filter((each) => !each.optional));
      continue;
    }
    const folder = within(nearest ? need.from : root);
    placed.set(folder, need);
    if (isInstalled(need)) {
      for (const path of installed.filesOf(need.real)) set.add(join(folder, path), join(need.real, path));
    } else {
      if (!isUnder(folder, [...links.keys()])) links.set(folder, need.real);
      for (const [place, { real }] of own.filter(([each]) => isUnder(each, [need.real])))
        set.add(folder + place.slice(need.real.length), real);
    }
    queue.push(...installed.needsOf(need, folder));
  }
  return { optional: [...placed].flatMap(([folder, { optional }]) => (optional ? folder : [])), links };
}
