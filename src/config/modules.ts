import { realpathSync, statSync } from "node:fs";
import { causeOf, classOf, codeOf, messageOf, stackOf, UserError } from "../base/errors.ts";
import { importAnew, isLocal, noteModule } from "../runtime/module-cache.ts";
import { readText } from "./read-text.ts";

/** The codes with which a port, a device, a lock or a database says that another process has it. */
const HELD_ELSEWHERE = /^(EADDRINUSE|EBUSY|EAGAIN|EWOULDBLOCK|EEXIST|ELOCKED|LEVEL_LOCKED|SQLITE_(BUSY|LOCKED)\w*)$/;

interface BuildMessage {
  message: string;
  position?: { file?: string; line?: number; column?: number } | null;
  referrer?: string;
}

/** The innermost frame of an error's stack that is in the user's own files. */
export function userPlaceIn(error: unknown): [file: string, lineAndColumn: string] | undefined {
  const frames = stackOf(error).matchAll(/^\s+at (?:.*\()?(?:file:\/\/)?(\/.*)(:\d+:\d+)\)?$/gm);
  const [, file, at = ""] = frames.find(([, path = ""]) => isLocal(path)) ?? [];
  return file ? [file, at] : undefined;
}

/** What went wrong, and in which file and where in it, as far as the runtime says. */
function faultsIn(error: unknown): { file: string | undefined; at: string; message: string }[] {
  if (error instanceof AggregateError && error.errors.length) return error.errors.slice(0, 3).flatMap(faultsIn);
  const { position, referrer, message } = Object(error) as BuildMessage;
  if (position?.line && position.line > 0)
    return [{ file: position.file, at: `:${position.line}:${position.column}`, message }];
  if (referrer) return [{ file: referrer, at: "", message }];
  const [file, at = ""] = userPlaceIn(error) ?? [];
  return [{ file, at, message: `${classOf(error)}: ${messageOf(error)}` }];
}

/** A failure in the user's code at load, with its file and line. */
export function loadError(error: unknown, path: string, what: string): UserError {
  const lines = faultsIn(error).map(({ file = path, at, message }) => `${file}${at}: ${message}`);
  if (error instanceof UserError) return error;
  const held = [error, Object(error).cause].some((each) => HELD_ELSEWHERE.test(codeOf(each)));
  return new UserError(`Cannot load ${what} ${path}:\n${lines.join("\n")}`, held ? "locked" : "other");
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
  try {
    return await importAnew(realpathSync(file));
  } catch (error) {
    // The plugin does not hear of every import, such as one by a tsconfig alias.
    for (const { file: culprit } of faultsIn(error)) if (culprit) noteModule(culprit);
    throw loadError(error, file, what);
  }
}
