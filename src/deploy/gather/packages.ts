import { existsSync, readFileSync, realpathSync } from "node:fs";
import { isBuiltin } from "node:module";
import { basename, dirname, join, resolve } from "node:path";
import { ancestorsOf } from "../../base/paths.ts";
import { readText } from "../../config/read-text.ts";
import { filesUnder } from "./file-set.ts";

/** What no code reads as it runs. */
export const FOR_TOOLS = /\.(d\.[cm]?ts|[cm]?[jt]s\.map)$/;
/** What may have been left in an installed package, and is no part of it. */
const STRAY = /^(node_modules|\.git|\.github|\.npmrc|\.yarnrc.*|\.env(\..*)?)$/;
const LITERAL_IMPORT = /\b(?:require\(|import\(|from )\s*["']([^"'\s]{1,200})["']/g;

export interface PackageJson {
  readonly dependencies?: Record<string, string>;
  readonly devDependencies?: Record<string, string>;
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

/** A folder that starts with a dot is one that a tool has generated, such as `.prisma`. */
export function packageNameIn(specifier: string): string | undefined {
  return /^(?!\.\.?(\/|$))(@[^/]+\/)?[^/#][^/]*/.exec(specifier)?.[0];
}

export function findPackage(name: string, from: string): string | undefined {
  const found = ancestorsOf(from)
    .map((dir) => join(dir, "node_modules", name))
    .find(existsSync);
  return found && realpathSync(found);
}

/** One that is linked from a workspace is somebody's working folder. */
export function isInstalled({ real }: Pick<PackageNeed, "real">): boolean {
  return real.includes("/node_modules/");
}

export function readPackageJson(path: string | undefined): PackageJson {
  try {
    return Object(Bun.JSONC.parse(readText(path ?? "", "the package file")));
  } catch {
    return {};
  }
}

export function productionNamesOf({ dependencies, optionalDependencies }: PackageJson): string[] {
  return Object.keys({ ...dependencies, ...optionalDependencies }).filter((name) => name !== "restpipe");
}

/** The packages that are installed on this machine, as one project uses them. */
export class InstalledPackages {
  private readonly files = new Map<string, string[]>();
  private readonly undeclared = new Map<string, string[]>();
  private tools: ReadonlySet<string> | undefined;

  constructor(
    private readonly project: PackageJson,
    private readonly home: string,
  ) {}

  /** A package's files, as paths from its folder. */
  filesOf(real: string): string[] {
    const takes = (path: string): boolean => !STRAY.test(basename(path)) && !FOR_TOOLS.test(path);
    const files = this.files.get(real) ?? [...filesUnder(real, takes)];
    this.files.set(real, files);
    return files;
  }

  /** What a package needs in turn. `from` is its own folder in the revision. */
  needsOf({ real, optional }: PackageNeed, from: string): PackageNeed[] {
    const own = readPackageJson(join(real, "package.json"));
    const declared = this.declaredBy(own);
    const undeclared = isInstalled({ real }) ? this.undeclaredBy(real, own) : [];
    return [...declared, ...undeclared].flatMap((name) => {
      const found = findPackage(name, real);
      const mayDoWithout = optional || !!own.optionalDependencies?.[name] || undeclared.includes(name);
      return found && found !== real ? { name, real: found, from, optional: mayDoWithout } : [];
    });
  }

  private declaredBy(own: PackageJson): string[] {
    // An optional peer, such as typescript, is often installed only as a tool.
    const peers = Object.keys(own.peerDependencies ?? {}).filter(
      (name) =>
        name !== "restpipe" && (!own.peerDependenciesMeta?.[name]?.optional || this.project.dependencies?.[name]),
    );
    return [...new Set([...productionNamesOf(own), ...peers])];
  }

  /** What its code asks for and its package.json does not: a sibling that was generated, or that it was lucky to find. */
  private undeclaredBy(real: string, own: PackageJson): string[] {
    const known = this.undeclared.get(real);
    if (known) return known;
    const names = new Set<string>();
    for (const path of this.filesOf(real).filter((each) => /\.[cm]?js$/.test(each)))
      for (const [, specifier = ""] of readFileSync(join(real, path), "latin1").matchAll(LITERAL_IMPORT)) {
        const target = resolve(real, dirname(path), specifier);
        const leaves = /^\.\.?\//.test(specifier) && !target.startsWith(`${real}/`);
        const name = packageNameIn(leaves ? target.replace(/^.*\/node_modules\//, "") : specifier);
        if (name && !isBuiltin(name)) names.add(name);
      }
    const accounted = new Set(["restpipe", ...this.declaredBy(own), ...Object.keys(own.peerDependencies ?? {})]);
    const isNeeded = (name: string): boolean => {
      const found = findPackage(name, real);
      return !!found && isInstalled({ real: found }) && !this.isTool(found);
    };
    const found = [...names.difference(accounted)].filter(isNeeded).sort();
    this.undeclared.set(real, found);
    return found;
  }

  /** Whether it is installed only for the project's development. */
  private isTool(real: string): boolean {
    const { project } = this;
    this.tools ??= this.closureOf(Object.keys(project.devDependencies ?? {})).difference(
      this.closureOf(productionNamesOf(project)),
    );
    return this.tools.has(real);
  }

  /** The folders of these packages, and of all that they declare. */
  private closureOf(names: readonly string[]): Set<string> {
    const reals = new Set(names.flatMap((name) => findPackage(name, this.home) ?? []));
    for (const real of reals)
      for (const name of this.declaredBy(readPackageJson(join(real, "package.json")))) {
        const found = findPackage(name, real);
        if (found) reals.add(found);
      }
    return reals;
  }
}
