import { realpathSync, statSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { causeOf, classOf, codeOf, messageOf, stackOf, UserError } from "../base/errors.ts";
import { readText } from "./read-text.ts";

interface BuildMessage {
  message: string;
  position?: { file?: string; line?: number; column?: number } | null;
  referrer?: string;
}

/** restpipe's own code: inside the binary, or the folder above the entry point's. */
const OWN = `${dirname(dirname(Bun.main))}/`;

function isLocal(file: string): boolean {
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

function describe(error: unknown, file: string): string {
  if (error instanceof AggregateError && error.errors.length)
    return error.errors
      .slice(0, 3)
      .map((each) => describe(each, file))
      .join("\n");
  const { position, referrer, message } = Object(error) as BuildMessage;
  if (position?.line && position.line > 0)
    return `${position.file ?? file}:${position.line}:${position.column}: ${message}`;
  if (referrer) return `${referrer}: ${message}`;
  const frames = [...stackOf(error).matchAll(/^\s+at (?:.*\()?(?:file:\/\/)?(\/.*:\d+:\d+)\)?$/gm)].map(
    (match) => match[1] ?? "",
  );
  return `${frames.find(isLocal) ?? file}: ${classOf(error)}: ${messageOf(error)}`;
}

/** A failure in the user's code at load, with its file and line. */
export function loadError(error: unknown, file: string, what: string): UserError {
  return error instanceof UserError ? error : new UserError(`Cannot load ${what} ${file}:\n${describe(error, file)}`);
}

export async function importUserModule(file: string, what: string): Promise<Record<string, unknown>> {
  if (file.endsWith(".py"))
    throw new UserError(`Cannot load ${what} ${file}: restpipe runs TypeScript and JavaScript, not Python.`);
  try {
    statSync(file);
  } catch (error) {
    throw new UserError(
      `Cannot load ${what} ${file}: ${codeOf(error) === "ENOENT" ? "there is no such file" : causeOf(error)}.`,
    );
  }
  // Bun would garble the strings of a file in another encoding without a word.
  readText(file, what);
  if (!attempted.size)
    Bun.plugin({ name: "imports", setup: (build) => void build.onResolve({ filter: /./ }, noteImport) });
  try {
    attempted.add(realpathSync(file));
    return await import(realpathSync(file));
  } catch (error) {
    const failure = loadError(error, file, what);
    // The plugin does not hear of every import, such as one by a tsconfig alias.
    for (const [, culprit = ""] of failure.message.matchAll(/^(\/.*?):\d+:\d+:/gm)) attempted.add(culprit);
    throw failure;
  }
}
