import { dirname, resolve } from "node:path";

/** restpipe's own code: inside the binary, or the folder above the entry point's. */
const OWN = `${dirname(dirname(Bun.main))}/`;

export function isLocal(file: string): boolean {
  return file.startsWith("/") && !file.startsWith(OWN) && !file.includes("/node_modules/");
}

/** Bun remembers a module that failed to load, and all that import it, but leaves them out of `require.cache`'s keys. */
const attempted = new Set<string>();
let resolving = false;

function noteImport({ path, importer }: Bun.OnResolveArgs): undefined {
  if (resolving || !isLocal(importer)) return;
  resolving = true;
  try {
    attempted.add(importer).add(Bun.resolveSync(path, dirname(importer)));
  } catch {
    // The import itself reports it. A file that is yet to be written is worth watching for.
    for (const ending of path.startsWith(".") ? ["", ".ts", ".js", "/index.ts"] : [])
      attempted.add(resolve(dirname(importer), path + ending));
  } finally {
    resolving = false;
  }
}

/** The user's own modules that have been imported, with or without success. */
export function userModules(): string[] {
  return [...new Set([...attempted, ...Object.keys(require.cache)])].filter(isLocal);
}

/** The next import reads them anew. npm packages stay, with whatever connections they hold. */
export function forgetUserModules(): void {
  for (const file of userModules()) delete require.cache[file];
}

/** Call it for each file that is imported, or that an import failed in, so that a reload reads it anew. */
export function noteModule(file: string): void {
  if (!attempted.size)
    Bun.plugin({ name: "imports", setup: (build) => void build.onResolve({ filter: /./ }, noteImport) });
  attempted.add(file);
}
