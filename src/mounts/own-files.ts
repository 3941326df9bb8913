import { existsSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { ancestorsOf } from "../base/paths.ts";
import { INSTALLED } from "../base/version.ts";
import { filesNamedBy, projectsOf } from "../config/named-files.ts";
import type { Settings } from "../config/table.ts";
import { isolatedModules, userModules } from "../runtime/module-cache.ts";
import { bytesOf, fromText } from "./file-paths.ts";
import { KEY_FILES, realPathOf } from "./private-files.ts";

const CODE_FILE = /\.([cm]?[jt]sx?|node|wasm)$|\/(package|[jt]sconfig[^/]*)\.json$|\/node_modules(\/|$)/i;
const UNIT_FILE = /^\/etc\/restpipe(\/|$)|\/systemd\/.*\/restpipe-(server|client)\.service/;

/**
 * Returns the paths at which a file could be changed: its real path, and the place of its own name, which may be a link
 * or may not exist yet.
 */
function placesOf(path: string): string[] {
  return [realPathOf(path), join(realPathOf(dirname(path)), fromText(basename(path)))];
}

/**
 * Says whether the node depends on this file to run, so that a write there would get around the signatures on code. The
 * path is real, and has one character to a byte, as in `file-paths.ts`.
 */
export function isOwnFile(settings: Settings, path: string): boolean {
  const ancestors = ancestorsOf(path);
  const { handler, stateEvents, resolver } = settings;
  const code = [
    ...userModules(),
    ...isolatedModules,
    handler?.file,
    stateEvents?.file,
    resolver?.file,
    process.execPath,
    INSTALLED?.path,
  ];
  return (
    UNIT_FILE.test(path) ||
    ancestors.includes(realPathOf(settings.dir)) ||
    ancestors.some((dir) => KEY_FILES.some((name) => existsSync(bytesOf(join(dir, name))))) ||
    (CODE_FILE.test(path) && projectsOf(settings).some((dir) => ancestors.includes(realPathOf(dir)))) ||
    [...filesNamedBy(settings), ...code].some((each) => each && placesOf(each).includes(path))
  );
}
