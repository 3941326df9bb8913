import { readFileSync } from "node:fs";
import { basename, dirname } from "node:path";
import { runningBinary } from "./own-process.ts";
import { type CompilerOptions, compilerOptionsIn } from "./tsconfig.ts";

// Bun's runtime reads the settings for decorators and JSX once, from the folder that it starts in, and a compiled binary
// not even that. Its bundler reads them for each file, so the files that need them go through that.

const DECORATOR = /(^|[\s(,;{}])@[\w$]+[\s(.]/m;
const SOURCE_MAP = /^(\/\/# sourceMappingURL=data:application\/json;base64,)(.*)$/m;
/** The bundler would fix these as it runs. */
const KEPT_OPEN = ["process.env.NODE_ENV", "process.env.BUN_ENV"].map((name) => `${name}=${name}`);
const DEFINED = [...KEPT_OPEN, "__dirname=import.meta.dir", "__filename=import.meta.path"];

const claimed = new Set<string>();

function hasOwnJsx({ jsx, jsxImportSource, jsxFactory }: CompilerOptions): boolean {
  return !!jsxImportSource || !!jsxFactory || jsx === "react";
}

function needsTsconfig(file: string): boolean {
  const options = compilerOptionsIn(dirname(file));
  if (file.endsWith("x") && hasOwnJsx(options)) return true;
  return !!options.experimentalDecorators && !file.endsWith(".jsx") && DECORATOR.test(readFileSync(file, "utf8"));
}

/** The first line tells the runtime to take the code as it is, and to believe its source map. */
function asTranspiled(code: string, file: string): string {
  const mapped = code.replace(SOURCE_MAP, (_, start: string, encoded: string) => {
    const map = JSON.parse(Buffer.from(encoded, "base64").toString());
    const moved = { ...map, sources: [basename(file)], mappings: `;${map.mappings}` };
    return start + Buffer.from(JSON.stringify(moved)).toString("base64");
  });
  return `// @bun\n${mapped}`;
}

/** The bundler follows only some forms of `extends`, so it is given the settings in one file that has none. */
function transpile(file: string): Bun.SyncSubprocess<"pipe", "pipe"> {
  const flags = ["--config=/dev/null", "--no-bundle", "--target=bun", "--sourcemap=inline", "--env=disable"];
  const defines = DEFINED.flatMap((each) => ["--define", each]);
  const command = [runningBinary(), "build", ...flags, "--tsconfig-override=/dev/stdin", ...defines, file];
  const { paths: _, baseUrl: __, ...compilerOptions } = compilerOptionsIn(dirname(file));
  const stdin = Buffer.from(JSON.stringify({ compilerOptions }));
  return Bun.spawnSync(command, { cwd: "/", env: { BUN_BE_BUN: "1" }, stdin });
}

function load(file: string): Bun.OnLoadResultSourceCode {
  const built = needsTsconfig(file) ? transpile(file) : undefined;
  if (built?.success) return { contents: asTranspiled(built.stdout.toString(), file), loader: "js" };
  // The runtime then reports a mistake in the file, with its place, as it does for any other.
  return { contents: readFileSync(file, "utf8"), loader: file.endsWith("x") ? "tsx" : "ts" };
}

/** Whether this file's tsconfig has a setting that the runtime would miss, for it or for a worker that it starts. */
export function hasMissedSettings(file: string): boolean {
  const options = compilerOptionsIn(dirname(file));
  return !!options.experimentalDecorators || hasOwnJsx(options);
}

/** Call it before a file of the user's is loaded. */
export function honourTsconfig(file: string): void {
  if (claimed.has(file) || !/\.([cm]?ts|[jt]sx)$/.test(file) || !needsTsconfig(file)) return;
  claimed.add(file);
  // A reload may import it with a query.
  const filter = new RegExp(`^${RegExp.escape(file)}(\\?.*)?$`);
  Bun.plugin({ name: file, setup: (build) => void build.onLoad({ filter }, () => load(file)) });
}
