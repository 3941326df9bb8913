import { type FileHandle, mkdtemp, open, readdir, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { causeOf, ignore } from "../base/errors.ts";
import { askerOf } from "../event/callers.ts";
import { emptyReply, Refused } from "../event/failure.ts";
import { pullStream } from "../event/streams.ts";
import type { PipeEvent, Reply } from "../event/types.ts";
import { runningProgram } from "../runtime/own-process.ts";
import { diskFault } from "../storage/disk.ts";
import type { Audit } from "../telemetry/audit-entry.ts";
import { type AdminRoute, adminRoute, type TokenCheck } from "./table.ts";

export const BACKUP_TYPE = "application/gzip";
/** With this start, a backup leaves the folder out, and so does a restore. */
const FOLDER_PREFIX = ".restpipe-download-";
const PIECE_BYTES = 256 * 1024;

export interface BackupParts {
  readonly dir: string;
  readonly isAdmin: TokenCheck;
  readonly audit: Audit;
}

/** Another process writes the archive, since copying and compressing would hold up the server's calls. Throws `Refused`. */
async function writeArchive(dir: string, file: string, signal: AbortSignal): Promise<void> {
  const command = [...runningProgram(), "backup", file, "--dir", dir];
  const child = Bun.spawn(command, { argv0: "restpipe", env: {}, stdout: "ignore", stderr: "pipe", signal });
  const complaint = await child.stderr.text();
  if (await child.exited) throw new Refused("InsufficientStorage", complaint.trim() || "The backup was cut short.");
}

/** A server that was killed may have left one. */
async function removeLeftovers(dir: string): Promise<void> {
  for (const name of (await readdir(dir)).filter((each) => each.startsWith(FOLDER_PREFIX)))
    await rm(join(dir, name), { recursive: true, force: true });
}

/** The runtime's own stream of a file reads on the thread, and would hold up the server's calls. */
async function nextPieceOf(file: FileHandle): Promise<Uint8Array | undefined> {
  const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(PIECE_BYTES));
  return bytesRead ? buffer.subarray(0, bytesRead) : undefined;
}

async function download(event: PipeEvent, { dir, audit }: BackupParts): Promise<Reply> {
  await removeLeftovers(dir).catch(ignore);
  const folder = await mkdtemp(join(diskFault(dir) ? tmpdir() : dir, FOLDER_PREFIX)).catch((error) => {
    throw new Refused("InsufficientStorage", `The server cannot write a backup: ${causeOf(error)}.`);
  });
  try {
    await writeArchive(dir, join(folder, "backup"), event.lifetime.signal);
    // The open file outlives its name, so no copy of the keys stays behind, however the call ends.
    const file = await open(join(folder, "backup"));
    event.lifetime.onEnd(() => void file.close().catch(ignore));
    const { size } = await file.stat();
    audit({ action: "backup", by: askerOf(event), detail: `${size} bytes` });
    event.lifetime.replied();
    const body = pullStream({ read: () => nextPieceOf(file), close: ignore });
    return { ...emptyReply(200, "cache-control:no-store\n"), contentType: BACKUP_TYPE, length: size, body };
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}

/** `backup` from another machine. The server writes one archive at a time. */
export function backupRoute(parts: BackupParts): AdminRoute {
  let writing = false;
  const route = adminRoute("POST backups", { privileged: parts.isAdmin, right: "admin" }, {}, async (event) => {
    if (event.caller.token && event.caller.inTheClear)
      throw new Refused(
        "Denied",
        "A backup holds the CA's key, so it is not sent over plain HTTP. Use HTTPS, or a tunnel to loopback.",
      );
    if (writing) throw new Refused("Busy", "The server is writing another backup. Try again when that is done.");
    writing = true;
    try {
      return await download(event, parts);
    } finally {
      writing = false;
    }
  });
  return {
    ...route,
    description: { id: "backup", summary: "Give a backup of the server, with its keys", gives: BACKUP_TYPE },
  };
}
