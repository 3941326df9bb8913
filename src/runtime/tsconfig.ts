import { existsSync, readFileSync, realpathSync, statSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { ancestorsOf } from "../base/paths.ts";

export interface CompilerOptions {
  readonly experimentalDecorators?: boolean;
  readonly jsx?: string;
  readonly jsxImportSource?: string;
  readonly jsxFactory?: string;
  readonly [other: string]: unknown;
}

/** One file of a project's TypeScript settings. */
export interface TsconfigFile {
  readonly path: string;
  /** The package that it comes from, and where the file that names the package is. */
  readonly fromPackage?: { readonly name: string; readonly importer: string } | undefined;
  readonly compilerOptions: CompilerOptions;
}

function isFile(path: string): boolean {
  return existsSync(path) && statSync(path).isFile();
}

function parse(path: string): { extends?: unknown; compilerOptions?: CompilerOptions } {
  try {
    return Object(Bun.JSONC.parse(readFileSync(path, "utf8")));
  } catch {
    return {};
  }
}

/** The file, and then those that it extends. An earlier one overrides a later one. */
export function tsconfigChain(
  path: string,
  fromPackage?: TsconfigFile["fromPackage"],
  seen: readonly string[] = [],
): TsconfigFile[] {
  if (seen.includes(path)) return [];
  const { extends: parents = [], compilerOptions = {} } = parse(path);
  const inherited = [parents]
    .flat()
    .map(String)
    .toReversed()
    .flatMap((parent) => {
      const name = /^(@[^/]+\/)?[^./][^/]*/.exec(parent)?.[0];
      const stems = name
        ? ancestorsOf(dirname(path)).map((dir) => join(dir, "node_modules", parent))
        : [resolve(dirname(path), parent)];
      const found = stems.flatMap((stem) => [stem, `${stem}.json`, join(stem, "tsconfig.json")]).find(isFile);
      if (!found) return [];
      const origin = name ? { name, importer: path } : fromPackage;
      return tsconfigChain(name ? realpathSync(found) : found, origin, [...seen, path]);
    });
  return [{ path, fromPackage, compilerOptions }, ...inherited];
}

export function nearestTsconfig(dir: string): string | undefined {
  return ancestorsOf(dir)
    .flatMap((each) => [join(each, "tsconfig.json"), join(each, "jsconfig.json")])
    .find(isFile);
}

/** The options that are in force for the files of a folder. */
export function compilerOptionsIn(dir: string): CompilerOptions {
  const path = nearestTsconfig(dir);
  const chain = path ? tsconfigChain(path) : [];
  return Object.assign({}, ...chain.toReversed().map(({ compilerOptions }) => compilerOptions));
}
