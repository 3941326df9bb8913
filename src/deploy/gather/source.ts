import { dirname } from "node:path";
import { UserError } from "../../base/errors.ts";
import { readText } from "../../config/read-text.ts";
import { compilerOptionsIn } from "../../runtime/tsconfig.ts";

export const CODE_FILE = /\.[cm]?([jt]sx?)$/;
/** Code that asks where it is may read anything beside it. */
const LOOKS_AROUND =
  /\bimport\.meta\.(dir|dirname|url|path|filename|resolve|require)\b|\b__(dir|file)name\b|\brequire\.resolve\b/;
const COMPUTED_IMPORT = /(?<![.\w$])(import|require)\((?!\s*"[^"]*"\s*[,)])/;
/** The usual ways to name a file by where the code is. They fit the transpiler's output, which is regular. */
const NEARBY_PATHS = [
  /\bnew URL\("([^"]+)", import\.meta\.url\)/g,
  /\bimport\.meta\.resolve\("([^"]+)"\)/g,
  /\bimport\.meta\.dir(?:name)?(?:, | \+ )("[^"]*"(?:, "[^"]*")*)\s*[),;]/g,
  /\$\{import\.meta\.dir(?:name)?\}\/([^`$]+)`/g,
];
/** The transpiler would fix the first two, and leave out the imports of the branches that it then takes to be dead. */
const DEFINED = {
  "process.env.NODE_ENV": "process.env.NODE_ENV",
  "process.env.BUN_ENV": "process.env.BUN_ENV",
  __dirname: "import.meta.dir",
  __filename: "import.meta.path",
};

/** What one file of code says that it needs. */
export interface SourceNeeds {
  /** One that is not `certain` may be asked for only sometimes, or may be allowed to fail. */
  readonly imports: readonly { readonly specifier: string; readonly certain: boolean }[];
  /** Relative paths that it reads, or starts a worker from. */
  readonly paths: readonly string[];
  readonly looksAround: boolean;
  readonly computesImports: boolean;
}

function transpiled(real: string, loader: string): string {
  const { paths: _, baseUrl: __, ...compilerOptions } = compilerOptionsIn(dirname(real));
  const isTypeScript = loader.startsWith("t");
  const transpiler = new Bun.Transpiler({
    // JSX in a .js file is Bun's habit too.
    loader: (loader === "js" ? "jsx" : loader) as "ts",
    target: "bun",
    trimUnusedImports: isTypeScript && !compilerOptions.verbatimModuleSyntax,
    autoImportJSX: true,
    define: DEFINED,
    tsconfig: JSON.stringify({ compilerOptions }),
  });
  try {
    return transpiler.transformSync(readText(real, "the source file"));
  } catch (error) {
    if (error instanceof UserError) throw error;
    const { position, message } = Object(error instanceof AggregateError ? error.errors[0] : error);
    throw new UserError(`${real}${position?.line ? `:${position.line}:${position.column}` : ""}: ${message}`);
  }
}

/** Returns nothing for a file that is not code. Throws `UserError` for one that does not parse. */
export function needsOfSource(real: string): SourceNeeds | undefined {
  const loader = CODE_FILE.exec(real)?.[1];
  if (!loader) return undefined;
  const code = transpiled(real, loader);
  const imports = new Bun.Transpiler({ loader: "js" }).scanImports(code);
  const named = NEARBY_PATHS.flatMap((pattern) => Array.from(code.matchAll(pattern), ([, text = ""]) => text));
  return {
    imports: imports.map(({ path, kind }) => ({ specifier: path, certain: kind === "import-statement" })),
    paths: named.map((text) => text.replaceAll('", "', "/").replace(/^"\/?|"$/g, "")),
    looksAround: LOOKS_AROUND.test(code),
    computesImports: COMPUTED_IMPORT.test(code),
  };
}
