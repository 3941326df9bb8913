import { existsSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, isAbsolute, join } from "node:path";
import { hasMissedSettings, honourTsconfig } from "./transpile.ts";

// What restpipe adds to the way in which Bun finds and loads the user's modules, in the main thread and in their workers.

/** Signed code lies in `code`. That folder and its working directory are both inside `outer`. All are real paths. */
export interface Confinement {
  readonly code: string;
  readonly outer: string;
}

/** The name under which a worker inherits its thread's `Confinement`. */
export const CONFINEMENT_DATA = "restpipe-confinement";
/** `Bun.main` does not tell, since in a worker it is the worker's file. */
const EMBEDDED = import.meta.path.startsWith("/$bunfs/");
/** `scripts/lib/compile.sh` embeds it as a second entry point. */
const PRELOAD = EMBEDDED ? "/$bunfs/root/src/runtime/worker-preload.js" : join(import.meta.dir, "worker-preload.ts");
const OWN_CODE = EMBEDDED ? "/$bunfs/" : `${dirname(import.meta.dir)}/`;

let confinement: Confinement | undefined;
let applied = false;
let resolving = false;
let workersWrapped = false;

/**
 * Bun takes its settings from the nearest of these files above a module, wherever that is. Empty ones in the outer folder
 * end that search. It must be done before the process starts, since Bun remembers what a folder holds.
 */
export function endSettingsSearchAt(outer: string): void {
  try {
    for (const name of ["tsconfig.json", "package.json"])
      if (!existsSync(join(outer, name))) writeFileSync(join(outer, name), "{}", { mode: 0o600 });
  } catch {
    // On a full disk, an import that is led astray is still refused.
  }
}

/** The folder that this file's imports must stay in. */
function boundOf(importer: string): string | undefined {
  return [confinement?.code, confinement?.outer].find((dir) => dir && importer.startsWith(`${dir}/`));
}

function notFound(specifier: string, importer: string, kind: string): Error {
  const message = `Cannot find module '${specifier}' from '${importer}'. It is outside the revision, so it is not loaded.`;
  return Object.assign(new Error(message), {
    code: kind.startsWith("require") ? "MODULE_NOT_FOUND" : "ERR_MODULE_NOT_FOUND",
  });
}

function resolved(specifier: string, importer: string): string | undefined {
  resolving = true;
  try {
    return Bun.resolveSync(specifier, dirname(importer)).replace(/\?.*/, "");
  } catch {
    // The import itself reports it.
    return undefined;
  } finally {
    resolving = false;
  }
}

function judge({ path, importer: given, kind }: Bun.OnResolveArgs): undefined {
  const byFullPath = isAbsolute(path) || path.startsWith("file:");
  // Code that was made at run time imports from the working directory.
  const importer = isAbsolute(given) ? given : join(process.cwd(), "_");
  const bound = byFullPath ? undefined : boundOf(importer);
  const mayBeLocal = byFullPath || !(importer.includes("/node_modules/") || importer.startsWith(OWN_CODE));
  const file = !resolving && (bound || mayBeLocal) ? resolved(path, importer) : undefined;
  if (!file || !isAbsolute(file)) return undefined;
  if (bound && !file.startsWith(`${bound}/`) && path !== "restpipe") throw notFound(path, importer, kind);
  if (file.includes("/node_modules/") || file.startsWith(OWN_CODE) || !hasMissedSettings(file)) return undefined;
  honourTsconfig(file);
  wrapWorkers();
  return undefined;
}

function withPreload<Class extends new (...args: never[]) => object>(original: Class): Class {
  return new Proxy(original, {
    construct(target, [source, options = {}], newTarget) {
      const preload = [PRELOAD, ...[options.preload ?? []].flat()];
      return Reflect.construct(target, [source, { ...options, preload }], newTarget);
    },
  });
}

/** A worker has a module loader of its own, which knows nothing of this thread's plugins. */
function wrapWorkers(): void {
  if (workersWrapped) return;
  workersWrapped = true;
  const threads = createRequire("/")("node:worker_threads");
  threads.setEnvironmentData(CONFINEMENT_DATA, confinement);
  threads.Worker = withPreload(threads.Worker);
  globalThis.Worker = withPreload(Worker);
}

/**
 * Call it before the first of the user's modules is loaded. With a confinement, only an import by full path leads
 * out of it.
 */
export function applyModuleRules(given?: Confinement): void {
  if (applied) return;
  applied = true;
  confinement = given;
  Bun.plugin({ name: "rules", setup: (build) => void build.onResolve({ filter: /./ }, judge) });
  if (given) wrapWorkers();
}
