import { dirname, resolve } from "node:path";
import { applyModuleRules } from "./module-rules.ts";

/** restpipe's own code: inside the binary, or the folder above the entry point's. */
const OWN = `${dirname(dirname(Bun.main))}/`;

export function isLocal(file: string): boolean {
  return file.startsWith("/") && !file.startsWith(OWN) && !file.includes("/node_modules/");
}

/** Bun remembers a module that failed to load, and all that import it, but leaves them out of `require.cache`'s keys. */
const attempted = new Set<string>();
/** Nothing takes a module that is still being evaluated out of Bun's registry, so such a file gets a new name there. */
const aliases = new Map<string, string>();
const unfinished = new Set<Promise<unknown>>();
let resolving = false;

function noteImport({ path, importer }: Bun.OnResolveArgs): { path: string } | undefined {
  if (resolving || !isLocal(importer)) return undefined;
  resolving = true;
  try {
    const file = Bun.resolveSync(path, dirname(importer));
    attempted.add(importer).add(file);
    const alias = aliases.get(file);
    if (alias) return { path: alias };
  } catch {
    // The import itself reports it. A file that is yet to be written is worth watching for.
    for (const ending of path.startsWith(".") ? ["", ".ts", ".js", "/index.ts"] : [])
      attempted.add(resolve(dirname(importer), path + ending));
  } finally {
    resolving = false;
  }
  return undefined;
}

/** The user's own modules that have been imported, with or without success. */
export function userModules(): string[] {
  return [...new Set([...attempted, ...Object.keys(require.cache)])].filter(isLocal);
}

/** The user's files that this node's handler processes have loaded. */
export const isolatedModules = new Set<string>();

/** The next import reads them anew. npm packages stay, with whatever connections they hold. */
export function forgetUserModules(): void {
  const loaded = new Set(Object.keys(require.cache));
  for (const file of userModules()) {
    const name = aliases.get(file) ?? file;
    if (unfinished.size && !loaded.has(name) && attempted.has(file)) aliases.set(file, `${file}?${Bun.nanoseconds()}`);
    delete require.cache[name];
    delete require.cache[file];
  }
  unfinished.clear();
}

/** Imports one of the user's files by its real path, so that a reload reads it anew. */
export function importAnew(file: string): Promise<Record<string, unknown>> {
  applyModuleRules();
  noteModule(file);
  const loading: Promise<Record<string, unknown>> = import(aliases.get(file) ?? file).finally(() =>
    unfinished.delete(loading),
  );
  unfinished.add(loading);
  return loading;
}

/** Call it for each file that an import failed in. */
export function noteModule(file: string): void {
  if (!attempted.size)
    Bun.plugin({ name: "imports", setup: (build) => void build.onResolve({ filter: /./ }, noteImport) });
  attempted.add(file);
}
