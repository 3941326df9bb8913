import { existsSync, readdirSync, realpathSync, statSync } from "node:fs";
import { basename, join } from "node:path";
import { messageOf, UserError } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { checkSize } from "../revision.ts";
import { holdsSecret } from "./secrets.ts";

/** restpipe's binary, settings and state. */
const OWN_FILE = /^(restpipe($|[.-])|ca\.(key|crt)\.pem|(ledger|(in|out)box\.\w+)\.db)/;
const TEST_FILE = /[._](test|spec)\.[cm]?[jt]sx?$/;

export interface GatheredFile {
  /** Where it is on this machine. */
  readonly real: string;
  readonly size: number;
  readonly executable: boolean;
}

/** Why a file stays on this machine. */
export type LeaveReason = "dotfile-link" | "restpipe" | "test" | "secret" | "private";

/** A revision has grown past its limits. */
export class TooLargeRevision extends UserError {}

export function isStateFolder(dir: string): boolean {
  return ["ca.key.pem", "restpipe.server.key.pem", "restpipe.client.key.pem"].some((name) =>
    existsSync(join(dir, name)),
  );
}

/** Why a file that nobody has named should stay here. With `shared`, other users can read the handler itself. */
export function reasonToLeave(path: string, shared: boolean): LeaveReason | undefined {
  const real = realpathSync(path);
  const { size, mode } = statSync(path);
  if (basename(real).startsWith(".")) return "dotfile-link";
  if (OWN_FILE.test(basename(real))) return "restpipe";
  if (TEST_FILE.test(path)) return "test";
  // A larger one cannot be sent anyway.
  if (size <= LIMITS.revisionBytes && holdsSecret(real)) return "secret";
  return shared && !(mode & 0o077) ? "private" : undefined;
}

/** The files of a revision, by where each would be if no link were on its way. */
export class FileSet {
  readonly files = new Map<string, GatheredFile>();
  private bytes = 0;

  /** Returns false if it has it already. Throws `UserError` as soon as there is too much. */
  add(place: string, real: string): boolean {
    if (this.files.has(place)) return false;
    const { size, mode } = statSync(real);
    this.files.set(place, { real, size, executable: !!(mode & 0o100) });
    this.bytes += size;
    try {
      checkSize(this.files.size, this.bytes);
    } catch (error) {
      const largest = [...this.files.values()].reduce((a, b) => (b.size > a.size ? b : a));
      throw new TooLargeRevision(
        `${messageOf(error)} This one is over that at ${real}; its largest file so far is ${largest.real}, with ${(largest.size / 2 ** 20).toFixed(1)} MiB.\nGive the handler a folder of its own, or leave files out with --exclude GLOB.`,
      );
    }
    return true;
  }
}

/** The files under a folder, as relative paths. It follows links, and enters only what `enters` allows. */
export function* filesUnder(
  dir: string,
  enters: (path: string, isFolder: boolean) => boolean,
  under = "",
  above: readonly string[] = [],
): Generator<string> {
  const real = realpathSync(join(dir, under));
  if (above.includes(real)) return;
  for (const name of readdirSync(real).sort()) {
    const path = join(under, name);
    const stats = statSync(join(real, name), { throwIfNoEntry: false });
    if (stats?.isFile() && enters(path, false)) yield path;
    if (stats?.isDirectory() && enters(path, true)) yield* filesUnder(dir, enters, path, [...above, real]);
  }
}

/** Neither a dotfile nor a folder of packages. */
export function isPlain(path: string): boolean {
  return !/(^|\/)(\.[^/]*|node_modules)$/.test(path);
}
