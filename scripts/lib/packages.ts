// The npm packages that the binary holds.
import { existsSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";

export const ROOT = join(import.meta.dir, "../..");
export const manifestOf = (dir) => JSON.parse(readFileSync(join(dir, "package.json"), "utf8"));

/** The runtime is listed by itself, and the build leaves out the addon. */
const LEFT_OUT = ["bun", "unix-dgram"];

function find(name, from) {
  const dir = join(from, "node_modules", name);
  return existsSync(dir) ? dir : from === ROOT ? undefined : find(name, dirname(from));
}

/** The folders of the packages that the one in this folder needs. */
export function neededBy(dir) {
  const { dependencies = {}, optionalDependencies = {} } = manifestOf(dir);
  return Object.keys({ ...dependencies, ...optionalDependencies }).flatMap(
    (name) => (!LEFT_OUT.includes(name) && find(name, dir)) || [],
  );
}

export function allPackages() {
  const packages = new Set(neededBy(ROOT));
  for (const dir of packages) for (const needed of neededBy(dir)) packages.add(needed);
  return [...packages].sort();
}
