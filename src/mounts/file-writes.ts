import { type BigIntStats, constants } from "node:fs";
import { type FileHandle, lstat, mkdir, open, readlink, rmdir, unlink } from "node:fs/promises";
import { basename, dirname, join, relative } from "node:path";
import { causeOf, codeOf, ignore } from "../base/errors.ts";
import { Gate } from "../base/gate.ts";
import { LIMITS } from "../base/limits.ts";
import { discard } from "../event/body.ts";
import { CODE, emptyReply, ended, failure, Refused } from "../event/failure.ts";
import { listOf } from "../event/headers.ts";
import type { MountEvent } from "../event/mount.ts";
import type { Reply } from "../event/types.ts";
import { takeAccessOf } from "./file-access.ts";
import { AS_BYTES, bytesOf, isVisible, namesIn, type Root, resolveLinks } from "./file-paths.ts";
import { mayChange, validatorsOf } from "./ranges.ts";
import { StagedFile } from "./staged-file.ts";

/** A change that was not made. */
class Unchanged extends Error {
  constructor(
    readonly status: number,
    readonly kind: string,
    message: string,
  ) {
    super(message);
  }
}

const forbidden = (): Unchanged =>
  new Unchanged(
    403,
    "Unwritable",
    "That path is hidden, or leads out of the directory, or to restpipe's own state or code.",
  );

/**
 * Changes pass this gate one at a time, so that no other change comes between the test of a condition and its change.
 */
const commits = new Gate(1, LIMITS.callsPerPipe);

/**
 * An open directory. On Linux it is reached by its descriptor, so swapping a part of its path for a symlink has no
 * effect.
 */
class HeldDirectory {
  private constructor(
    readonly handle: FileHandle,
    readonly real: string,
    readonly path: string,
  ) {}

  static async open(path: string, real: string): Promise<HeldDirectory> {
    const handle = await open(bytesOf(path), constants.O_RDONLY | constants.O_DIRECTORY | constants.O_NOFOLLOW);
    const byDescriptor = `/proc/self/fd/${handle.fd}`;
    const opened = await readlink(byDescriptor, AS_BYTES).catch(ignore);
    if (opened === undefined || opened === real) return new HeldDirectory(handle, real, opened ? byDescriptor : real);
    await handle.close();
    throw forbidden();
  }

  /** Opens a subdirectory. If that is missing, it is first made with this directory's mode. */
  async enter(name: string): Promise<HeldDirectory> {
    const path = join(this.path, name);
    const made = await mkdir(bytesOf(path)).then(
      () => true,
      (error) => codeOf(error) !== "EEXIST" && Promise.reject(error),
    );
    const inner = await HeldDirectory.open(path, join(this.real, name));
    if (made) await takeAccessOf(inner.handle, this.handle, 0o2777).then(() => this.handle.sync());
    return inner;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.handle.close();
  }
}

function statsOf(path: string): Promise<BigIntStats | undefined> {
  return lstat(bytesOf(path), { bigint: true }).catch((error) =>
    codeOf(error) === "ENOENT" ? undefined : Promise.reject(error),
  );
}

/** Returns the real path that `path` has or would have, and the longest part of that real path that exists. */
async function locate(path: string): Promise<{ real: string; existing: string }> {
  if (await statsOf(path)) {
    const real = await resolveLinks(path).catch(() => {
      throw new Unchanged(403, "Unwritable", "That path has a link that leads nowhere. Delete the link first.");
    });
    return { real, existing: real };
  }
  const { real, existing } = await locate(dirname(path));
  return { real: join(real, basename(path)), existing };
}

function checkConditions({ headers }: MountEvent, stats: BigIntStats | undefined): void {
  if (!mayChange((name) => listOf(headers, name), stats && validatorsOf(stats)))
    throw new Unchanged(
      412,
      "PreconditionFailed",
      `The file ${stats ? `has the ETag ${validatorsOf(stats).etag}` : "does not exist"}, so it was left alone.`,
    );
}

async function replaced(event: MountEvent, path: string): Promise<BigIntStats | undefined> {
  const stats = await statsOf(path);
  if (event.path.endsWith("/") || (stats && !stats.isFile()))
    throw new Unchanged(409, "Conflict", "That path is not a file's. Name the file to write.");
  checkConditions(event, stats);
  return stats;
}

async function commit({ lifetime }: MountEvent, change: () => Promise<Reply>): Promise<Reply> {
  if ((await commits.enter()) !== "entered") throw new Refused("Busy", "Too many files are being written.");
  try {
    // A body that was cut off by the end of its call reads as if it were whole.
    return lifetime.ending ? ended(lifetime, "unknown") : await change();
  } finally {
    commits.leave();
  }
}

async function put(event: MountEvent, real: string, existing: string): Promise<Reply> {
  if (listOf(event.headers, "content-range") !== undefined)
    throw new Unchanged(400, "BadRequest", "A PUT replaces the whole file, so it takes no Content-Range.");
  if (!/^(identity)?$/i.test(listOf(event.headers, "content-encoding") ?? ""))
    throw new Unchanged(415, "BadRequest", "A file is written as it is sent, so a PUT takes no Content-Encoding.");
  await replaced(event, real);
  await using held = new AsyncDisposableStack();
  const start = existing === real ? dirname(real) : existing;
  let dir = held.use(await HeldDirectory.open(start, start));
  const staged = held.use(await StagedFile.create(dir.path));
  await staged.fill(event);
  return await commit(event, async () => {
    for (const name of relative(start, dirname(real)).split("/").filter(Boolean)) dir = held.use(await dir.enter(name));
    const path = join(dir.path, basename(real));
    const old = await replaced(event, path);
    const stats = await staged.place(path, old, dir.handle);
    await dir.handle.sync();
    return emptyReply(old ? 204 : 201, `etag:${validatorsOf(stats).etag}\n`);
  });
}

/**
 * Deletes a file or an empty directory. `own` is the path with its last name unresolved, so that a link is removed
 * instead of what it leads to.
 */
async function remove(event: MountEvent, own: string, real: string): Promise<Reply> {
  await using dir = await HeldDirectory.open(dirname(own), dirname(own));
  return await commit(event, async () => {
    const path = bytesOf(join(dir.path, basename(own)));
    const isDirectory = (await lstat(path)).isDirectory();
    checkConditions(event, await statsOf(real));
    await (isDirectory ? rmdir : unlink)(path);
    await dir.handle.sync();
    return emptyReply(204);
  });
}

const STATUSES: Record<string, [status: number, advice?: string]> = {
  EACCES: [403, "The user that restpipe runs as must be able to write its directory."],
  EPERM: [403],
  EROFS: [403, "Under systemd, run `restpipe service install` again."],
  ENOSPC: [507],
  EDQUOT: [507],
  ENOTEMPTY: [409],
  ENOTDIR: [409],
  ELOOP: [409],
  ENAMETOOLONG: [400],
};

/**
 * Serves PUT and DELETE under a directory that is `writable`. Returns `undefined` for a DELETE of something that is not
 * there. Throws `URIError`.
 */
export async function changeFile(
  event: MountEvent,
  root: Root,
  isOwn: (path: string) => boolean,
): Promise<Reply | undefined> {
  try {
    const names = namesIn(event.path, root);
    if (!names?.length)
      throw names ? new Unchanged(409, "Conflict", "That is the directory itself. Name a file in it.") : forbidden();
    const path = join(root.path, ...names);
    const own = join((await locate(dirname(path))).real, basename(path));
    const { real, existing } = await locate(path).catch((error) =>
      event.verb === "delete" && error instanceof Unchanged ? { real: own, existing: own } : Promise.reject(error),
    );
    if ([real, own].some((each) => each === root.path || !isVisible(root, each) || isOwn(each))) throw forbidden();
    return await (event.verb === "put" ? put(event, real, existing) : remove(event, own, real));
  } catch (error) {
    if (error instanceof URIError || error instanceof Refused) throw error;
    if (error instanceof Unchanged) return failure(error.status, CODE.threw, error.kind, error.message);
    if (event.verb === "delete" && /^(ENOENT|ENOTDIR)$/.test(codeOf(error))) return undefined;
    const [status, advice] = STATUSES[codeOf(error)] ?? [500];
    const cause = codeOf(error) ? causeOf(error).replace(/,? \w+ '.*/s, "") : causeOf(error).replace(/\.$/, "");
    return failure(
      status,
      CODE.threw,
      "Unwritable",
      `The file cannot be changed: ${cause}.${advice ? ` ${advice}` : ""}`,
    );
  } finally {
    discard(event.body);
  }
}
