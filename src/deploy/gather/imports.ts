import { existsSync, realpathSync, statSync } from "node:fs";
import { isBuiltin } from "node:module";
import { dirname, join, resolve } from "node:path";
import { UserError } from "../../base/errors.ts";
import { ancestorsOf } from "../../base/paths.ts";
import { readText } from "../../config/read-text.ts";
import { tsconfigChain } from "../../runtime/tsconfig.ts";
import type { FileSet } from "./file-set.ts";
import type { PackageNeed } from "./packages.ts";
import { findPackage, packageNameIn } from "./packages.ts";
import { CODE_FILE, needsOfSource, type SourceNeeds } from "./source.ts";

const ENDINGS = ["", ".ts", ".tsx", ".js", ".jsx", ".mts", ".mjs", ".cts", ".cjs", ".json"];
/** A stray package.json in one of these belongs to no project. */
const SHARED_FOLDER = /^\/((home|Users)(\/[^/]+)?|root|tmp|var\/tmp)?$/;

/** A file of the user's: where it goes in the revision, and where it is. */
interface OwnFile {
  readonly place: string;
  readonly real: string;
}

/** How a file that nothing is known to import is treated. No mistake in it is an error, and it pulls in no tool. */
export interface Leniency {
  /** The packages that it may pull in, if not any. */
  readonly packages?: readonly string[];
  /** Whether a file that it names may be sent. */
  allows(path: string): boolean;
}

/** Something that the code may need on a host, and that is not known to be in the revision. */
export interface LooseEnd {
  readonly file: string;
  readonly kind: "computed-import" | "missing-import" | "folder" | "malformed";
  readonly what?: string;
}

export function nearest(name: string, dir: string): string | undefined {
  const folders = ancestorsOf(dir).filter((each) => each === dir || !SHARED_FOLDER.test(each));
  return folders.map((each) => join(each, name)).find(existsSync);
}

function isJson(path: string): boolean {
  try {
    const text = readText(path, "the file");
    return !!text.trim() && !!Bun.JSONC.parse(text);
  } catch {
    return false;
  }
}

/** Where an imported file must be in the revision for the same words to find it, though a link was on its way. */
function placeFor(specifier: string, real: string, importer: OwnFile): string {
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
  readonly looseEnds: LooseEnd[] = [];
  /** The real paths of the files whose code may read anything beside them. */
  readonly lookingAround = new Set<string>();
  /** By place: whether it has been followed as certainly needed. */
  private readonly followed = new Map<string, boolean>();
  private readonly settingsSeen = new Set<string>();

  /** `mayName` says whether a file that the code names by its path, and does not import, may be sent. */
  constructor(
    private readonly set: FileSet,
    private readonly mayName: (path: string) => boolean,
  ) {}

  /** Adds a file, what it imports and the settings that those imports go by. Throws `UserError`. */
  add(place: string, real: string, leniency?: Leniency): void {
    const before = this.followed.get(place);
    if (before || (before === false && leniency)) return;
    this.followed.set(place, !leniency);
    this.set.add(place, real);
    let needs: SourceNeeds | undefined;
    try {
      needs = needsOfSource(real);
    } catch (error) {
      if (!leniency) throw error;
    }
    if (!needs) return;
    if (place === real) this.addSettingsOf(dirname(real));
    if (needs.looksAround || needs.computesImports) this.lookingAround.add(real);
    if (needs.computesImports && !leniency) this.looseEnds.push({ file: real, kind: "computed-import" });
    for (const { specifier, certain } of needs.imports) this.follow(specifier, { place, real }, certain, leniency);
    for (const path of needs.paths) this.followPath(path, { place, real }, leniency);
  }

  private addSettingsOf(dir: string): void {
    if (this.settingsSeen.has(dir)) return;
    this.settingsSeen.add(dir);
    const packageFile = nearest("package.json", dir);
    if (packageFile) this.addSettings(packageFile);
    const tsconfig = nearest("tsconfig.json", dir) ?? nearest("jsconfig.json", dir);
    for (const { path, fromPackage } of tsconfig ? tsconfigChain(tsconfig) : []) {
      const from = dirname(fromPackage?.importer ?? path);
      const real = fromPackage && findPackage(fromPackage.name, from);
      if (!fromPackage) this.addSettings(path);
      else if (real && !from.includes("/node_modules/"))
        this.needs.push({ name: fromPackage.name, real, from, optional: true });
    }
  }

  private addSettings(path: string): void {
    if (this.set.add(path, path) && !isJson(path)) this.looseEnds.push({ file: path, kind: "malformed" });
  }

  private follow(specifier: string, importer: OwnFile, certain: boolean, leniency?: Leniency): void {
    // A full path names a file of the host's.
    if (isBuiltin(specifier) || /^(bun(:|$)|restpipe(\/|$)|\/|file:)/.test(specifier)) return;
    const from = dirname(importer.real);
    const name = packageNameIn(specifier);
    const installed = name && findPackage(name, from);
    let real: string;
    try {
      real = Bun.resolveSync(specifier, from).replace(/\?.*/, "");
    } catch {
      if (leniency) return;
      if (certain)
        throw new UserError(
          `${importer.real} imports "${specifier}", which cannot be found.${name && !installed ? " Install the package first." : ""}`,
        );
      this.looseEnds.push({ file: importer.real, kind: "missing-import", what: specifier });
      return;
    }
    if (!real.startsWith("/")) return;
    if (!name || !installed || !real.startsWith(`${installed}/`)) {
      if (!leniency || leniency.allows(real)) this.add(placeFor(specifier, real, importer), real, leniency);
    } else if (!leniency || (leniency.packages?.includes(name) ?? true))
      this.needs.push({ name, real: installed, from: dirname(importer.place), optional: !!leniency });
  }

  private followPath(path: string, importer: OwnFile, leniency?: Leniency): void {
    const found = resolve(dirname(importer.real), path);
    if (/^(\/|\w+:)/.test(path) || found.includes("/node_modules/") || !existsSync(found)) return;
    if (!statSync(found).isFile()) {
      if (!leniency) this.looseEnds.push({ file: importer.real, kind: "folder", what: found });
    } else if (this.mayName(found)) {
      // It may be a worker, whose imports are needed as much as the handler's. If it is only read, they need not be sound.
      const lenient = leniency ?? { allows: this.mayName };
      this.add(resolve(dirname(importer.place), path), realpathSync(found), lenient);
    }
  }
}
