import { existsSync, realpathSync } from "node:fs";
import { isBuiltin } from "node:module";
import { dirname, resolve } from "node:path";
import { UserError } from "../../base/errors.ts";
import { readText } from "../../config/read-text.ts";
import type { FileSet } from "./file-set.ts";
import type { PackageNeed } from "./packages.ts";
import { findPackage } from "./packages.ts";

const CODE_FILE = /\.[cm]?([jt]sx?)$/;
const ENDINGS = ["", ".ts", ".tsx", ".js", ".jsx", ".mts", ".mjs", ".cts", ".cjs", ".json"];
/** Code that asks where it is, or works out what to import, may read anything beside it. */
const LOOKS_AROUND =
  /\bimport\.meta\.(dir|dirname|url|path|filename|resolve|require)\b|\b__(dir|file)name\b|\brequire\.resolve\b/;
const COMPUTED_IMPORT = /(?<![.\w$])(import|require)\((?!\s*"[^"]*"\s*[,)])/;

function transpiled(real: string, loader: string): string {
  // JSX in a .js file is Bun's habit too.
  const transpiler = new Bun.Transpiler({
    loader: (loader === "js" ? "jsx" : loader) as "ts",
    target: "bun",
    trimUnusedImports: true,
    autoImportJSX: true,
  });
  try {
    return transpiler.transformSync(readText(real, "the source file"));
  } catch (error) {
    if (error instanceof UserError) throw error;
    const { position, message } = Object(error instanceof AggregateError ? error.errors[0] : error);
    throw new UserError(`${real}${position?.line ? `:${position.line}:${position.column}` : ""}: ${message}`);
  }
}

/** Where an imported file must be in the revision for the same words to find it, though a link was on its way. */
function placeFor(specifier: string, real: string, importer: { place: string; real: string }): string {
  const stems = [specifier, specifier.replace(CODE_FILE, ""), `${specifier}/index`];
  const paths = specifier.startsWith(".") ? stems.flatMap((stem) => ENDINGS.map((ending) => stem + ending)) : [];
  const found = paths.find((path) => {
    const candidate = resolve(dirname(importer.real), path);
    return existsSync(candidate) && realpathSync(candidate) === real;
  });
  return found ? resolve(dirname(importer.place), found) : real;
}

/** Follows the imports of the user's own files. The files go as they are, since a bundler renames and moves things. */
export class ImportWalk {
  readonly needs: PackageNeed[] = [];
  looksAround = false;
  computesImports = false;

  constructor(private readonly set: FileSet) {}

  /**
   * Adds a file and what it imports. Throws `UserError`. With `only`, it is a file that nothing is known to import: then
   * nothing is an error, and only those packages are taken.
   */
  add(place: string, real: string, only?: readonly string[]): void {
    const loader = CODE_FILE.exec(real)?.[1];
    if (!this.set.add(place, real) || !loader) return;
    let code: string;
    try {
      code = transpiled(real, loader);
    } catch (error) {
      if (only) return;
      throw error;
    }
    this.computesImports ||= !only && COMPUTED_IMPORT.test(code);
    this.looksAround ||= LOOKS_AROUND.test(code) || this.computesImports;
    for (const { path, kind } of new Bun.Transpiler({ loader: "js" }).scanImports(code))
      this.follow(path, { place, real }, kind !== "import-statement", only);
  }

  private follow(
    specifier: string,
    importer: { place: string; real: string },
    optional: boolean,
    only?: readonly string[],
  ): void {
    // A full path names a file of the host's.
    if (isBuiltin(specifier) || /^(bun(:|$)|restpipe(\/|$)|\/|file:)/.test(specifier)) return;
    const from = dirname(importer.real);
    const name = /^(@[^/]+\/)?[^./#][^/]*/.exec(specifier)?.[0];
    const installed = name && findPackage(name, from);
    let real: string;
    try {
      real = Bun.resolveSync(specifier, from).replace(/\?.*/, "");
    } catch {
      if (optional || only) return;
      throw new UserError(
        `${importer.real} imports "${specifier}", which cannot be found.${name && !installed ? " Install the package first." : ""}`,
      );
    }
    if (!real.startsWith("/")) return;
    if (!name || !installed || !real.startsWith(`${installed}/`)) {
      if (!only) this.add(placeFor(specifier, real, importer), real);
    } else if (!only || only.includes(name))
      this.needs.push({ name, real: installed, from: dirname(importer.place), optional: !!only });
  }
}
