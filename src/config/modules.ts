import { existsSync, realpathSync } from "node:fs";
import { dirname } from "node:path";
import { classOf, messageOf, stackOf, UserError } from "../event/errors.ts";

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

/** The user's own modules that have been imported. */
export function userModules(): string[] {
  return Object.keys(require.cache).filter(isLocal);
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
  if (!existsSync(file)) throw new UserError(`Cannot load ${what} ${file}: there is no such file.`);
  try {
    return await import(realpathSync(file));
  } catch (error) {
    throw loadError(error, file, what);
  }
}
