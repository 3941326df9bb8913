import * as fs from "node:fs";
import { dirname } from "node:path";
import { causeOf, codeOf, UserError } from "../base/errors.ts";
import { randomHex } from "../base/random.ts";

export const PRIVATE = 0o600;
export const PUBLIC = 0o644;

function cannotWrite(path: string, error: unknown): UserError {
  return new UserError(
    `Cannot write ${path}: ${causeOf(error)}.\nRun as the directory's owner, or choose another with --dir.`,
    codeOf(error) === "ENOSPC" ? "disk-full" : "disk",
  );
}

export function ensureDir(dir: string): void {
  try {
    fs.mkdirSync(dirname(dir), { recursive: true });
    fs.mkdirSync(dir, { recursive: true, mode: 0o700 });
  } catch (error) {
    throw cannotWrite(dir, error);
  }
}

export function syncPath(path: string): void {
  const descriptor = fs.openSync(path, "r");
  try {
    fs.fsyncSync(descriptor);
  } finally {
    fs.closeSync(descriptor);
  }
}

/** The same, off the node's thread. */
export async function syncLater(path: string): Promise<void> {
  await using file = await fs.promises.open(path, "r");
  await file.sync();
}

function place(path: string, content: string, mode: number, move: (from: string, to: string) => void): void {
  const temporary = `${path}.${randomHex(4)}.tmp`;
  try {
    const descriptor = fs.openSync(temporary, "wx", mode);
    try {
      // What root writes into a service's directory must stay readable by the service.
      const { uid, gid } = fs.statSync(dirname(path));
      if (process.getuid?.() === 0) fs.fchownSync(descriptor, uid, gid);
      fs.writeFileSync(descriptor, content);
      fs.fsyncSync(descriptor);
    } finally {
      fs.closeSync(descriptor);
    }
    move(temporary, path);
    syncPath(dirname(path));
  } finally {
    fs.rmSync(temporary, { force: true });
  }
}

/** A reader sees the old file or the new, whole, even after a crash. */
export function replaceFile(path: string, content: string, mode: number): void {
  try {
    place(path, content, mode, fs.renameSync);
  } catch (error) {
    throw cannotWrite(path, error);
  }
}

/** As `replaceFile`, but of two racing writers only one wins. Returns false if the file exists. */
export function createFile(path: string, content: string, mode: number): boolean {
  if (fs.existsSync(path)) return false;
  try {
    place(path, content, mode, fs.linkSync);
    return true;
  } catch (error) {
    if (codeOf(error) === "EEXIST") return false;
    throw cannotWrite(path, error);
  }
}

/** Moves a file out of the way under a new name, so that nothing is lost. */
export function setAside(path: string): void {
  if (fs.existsSync(path)) fs.renameSync(path, `${path}.${Date.now()}.old`);
}
