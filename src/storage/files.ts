import * as fs from "node:fs";
import { dirname } from "node:path";
import { AdvisedError, causeOf, codeOf, type UserError } from "../base/errors.ts";
import { randomHex } from "../base/random.ts";

export const PRIVATE = 0o600;
export const PUBLIC = 0o644;

function cannotWrite(path: string, error: unknown): UserError {
  const summary = `Cannot write ${path}: ${causeOf(error)}.`;
  if (codeOf(error) === "ENOSPC") return new AdvisedError(summary, "Make room, or choose another --dir.", "disk-full");
  return new AdvisedError(summary, "Run as the directory's owner, or choose another with --dir.", "disk");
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

/** Syncs a file or a directory off the node's thread. */
export async function syncLater(path: string): Promise<void> {
  await using file = await fs.promises.open(path, "r");
  await file.sync();
}

/** What root writes into a service's directory must stay readable by the service. */
function openForDirectory(path: string, mode: number): number {
  const { uid, gid } = fs.statSync(dirname(path));
  const descriptor = fs.openSync(path, "wx", mode);
  try {
    if (process.getuid?.() === 0) fs.fchownSync(descriptor, uid, gid);
    return descriptor;
  } catch (error) {
    fs.closeSync(descriptor);
    throw error;
  }
}

function place(path: string, content: string, mode: number, move: (from: string, to: string) => void): void {
  const temporary = `${path}.${randomHex(4)}.tmp`;
  try {
    const descriptor = openForDirectory(temporary, mode);
    try {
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

/** There is nothing in it to sync. */
export function createEmptyFile(path: string, mode: number): void {
  try {
    if (!fs.existsSync(path)) fs.closeSync(openForDirectory(path, mode));
  } catch (error) {
    if (codeOf(error) !== "EEXIST") throw cannotWrite(path, error);
  }
}

/** As `replaceFile`, with the syncs off the node's thread. */
export async function replaceFileLater(path: string, content: string, mode: number): Promise<void> {
  const temporary = `${path}.${randomHex(4)}.tmp`;
  try {
    fs.closeSync(openForDirectory(temporary, mode));
    fs.writeFileSync(temporary, content);
    await syncLater(temporary);
    fs.renameSync(temporary, path);
    await syncLater(dirname(path));
  } catch (error) {
    fs.rmSync(temporary, { force: true });
    throw cannotWrite(path, error);
  }
}

/**
 * Writes over a file's own blocks, which needs no free space. Spaces fill what is left of it. A crash may leave it half
 * written.
 */
export function overwriteFile(path: string, content: string): void {
  try {
    const descriptor = fs.openSync(path, "r+");
    try {
      const { size } = fs.fstatSync(descriptor);
      const bytes = Buffer.alloc(Math.max(size, Buffer.byteLength(content)), " ");
      // It grows first, so that a lack of room leaves what it says as it was.
      for (let at = size; at < bytes.length; ) at += fs.writeSync(descriptor, bytes, at, bytes.length - at, at);
      bytes.write(content);
      for (let at = 0; at < bytes.length; ) at += fs.writeSync(descriptor, bytes, at, bytes.length - at, at);
      fs.fsyncSync(descriptor);
    } finally {
      fs.closeSync(descriptor);
    }
  } catch (error) {
    throw cannotWrite(path, error);
  }
}

/** Where a second copy of a file that cannot be made anew is kept. */
export function copyPathOf(path: string): string {
  return `${path}.copy`;
}

/** Moves a file out of the way under a new name, so that nothing is lost. */
export function setAside(path: string): void {
  if (fs.existsSync(path)) fs.renameSync(path, `${path}.${Date.now()}.old`);
}
