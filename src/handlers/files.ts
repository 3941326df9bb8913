import { type BigIntStats, constants, statSync } from "node:fs";
import { type FileHandle, open, readdir, readlink, realpath, stat } from "node:fs/promises";
import { join } from "node:path";
import { causeOf } from "../config/read-text.ts";
import { discard, EMPTY, ignore } from "../event/body.ts";
import { codeOf, UsageError } from "../event/errors.ts";
import { CODE, emptyReply, failure, refusal } from "../event/failure.ts";
import { headerOf } from "../event/headers.ts";
import { LIMITS } from "../event/limits.ts";
import { percentDecode } from "../event/path.ts";
import { fromIterator, pullStream } from "../event/streams.ts";
import type { PipeEvent, Reply } from "../event/types.ts";
import type { Mount } from "./dispatcher.ts";
import { checkConditions, parseRange, type Range, rangeStillApplies } from "./ranges.ts";

const READ_BYTES = 256 * 1024;
const LISTING_BATCH = 64;

/** One answer for missing, hidden and outside alike. */
function notFound(): Reply {
  return failure(404, CODE.noHandler, "NoSuchFile", "There is no such file.");
}

function isVisible(root: string, real: string): boolean {
  const prefix = root.endsWith("/") ? root : `${root}/`;
  return real === root || (real.startsWith(prefix) && !real.includes("/.", prefix.length - 1));
}

async function read(file: FileHandle, position: number, length: number, into: Buffer): Promise<Uint8Array> {
  const { bytesRead } = await file.read(into, 0, Math.min(length, into.length), position);
  if (bytesRead === 0) throw new Error("the file shrank while it was being sent");
  return into.subarray(0, bytesRead);
}

/** Two buffers take turns: one is being sent while the other is filled. A piece lasts until the next is asked for. */
function streamRange(file: FileHandle, { start, end }: Range): ReadableStream<Uint8Array> {
  const allocate = (): Buffer => Buffer.allocUnsafe(Math.min(READ_BYTES, end - start));
  const buffers = [allocate(), allocate()];
  let position = start;
  let ahead: Promise<Uint8Array> | undefined;
  const readOn = (): Promise<Uint8Array> => read(file, position, end - position, buffers.reverse()[0] as Buffer);
  return pullStream({
    async read(): Promise<Uint8Array | undefined> {
      if (position >= end) return undefined;
      const bytes = await (ahead ?? readOn());
      position += bytes.length;
      ahead = position < end ? readOn() : undefined;
      ahead?.catch(ignore);
      return bytes;
    },
    close: () => Promise.allSettled([ahead]).then(() => file.close()),
  });
}

async function describe(root: string, dir: string, name: string): Promise<object[]> {
  try {
    const real = await realpath(join(dir, name));
    const stats = await stat(real);
    if (!isVisible(root, real) || !(stats.isFile() || stats.isDirectory())) return [];
    return [
      {
        name,
        type: stats.isFile() ? "file" : "directory",
        size: stats.isFile() ? stats.size : undefined,
        modified: stats.mtime.toISOString(),
      },
    ];
  } catch {
    return [];
  }
}

async function* listing(root: string, dir: string, names: string[]): AsyncGenerator<Uint8Array> {
  let separator = "[";
  for (let at = 0; at < names.length; at += LISTING_BATCH) {
    const entries = (
      await Promise.all(names.slice(at, at + LISTING_BATCH).map((name) => describe(root, dir, name)))
    ).flat();
    if (!entries.length) continue;
    yield Buffer.from(separator + JSON.stringify(entries).slice(1, -1));
    separator = ",";
  }
  yield Buffer.from(separator === "[" ? "[]" : "]");
}

/** The reply but for its body, and the bytes that the body is to hold. */
function plan(event: PipeEvent, path: string, stats: BigIntStats): [Reply, Range | undefined] {
  const size = Number(stats.size);
  const etag = `"${[stats.ino, stats.size, stats.mtimeNs].map((part) => part.toString(36)).join("-")}"`;
  const validators = { etag, modified: Math.floor(Number(stats.mtimeMs) / 1000) * 1000 };
  const headers = `etag:${etag}\nlast-modified:${new Date(validators.modified).toUTCString()}\naccept-ranges:bytes\n`;
  const header = (name: string): string | undefined => headerOf(event.headers, name);
  const status = checkConditions(header, validators);
  if (status) return [emptyReply(status, headers), undefined];
  const range =
    event.verb === "get" && rangeStillApplies(header("if-range"), validators)
      ? parseRange(header("range"), size)
      : undefined;
  if (range === "unsatisfiable") return [emptyReply(416, `${headers}content-range:bytes */${size}\n`), undefined];
  const { start, end } = range ?? { start: 0, end: size };
  const partial = range ? `content-range:bytes ${start}-${end - 1}/${size}\n` : "";
  const reply = {
    ...emptyReply(range ? 206 : 200, headers + partial),
    contentType: Bun.file(path).type,
    length: end - start,
  };
  return [reply, event.verb === "get" && end > start ? { start, end } : undefined];
}

async function serve(dir: string, event: PipeEvent): Promise<Reply> {
  const segments = event.path.split("/").map(percentDecode);
  if (segments.some((segment) => /^\.|[/\0]/.test(segment))) return notFound();
  // Resolved each time, because DIR may be a symlink that a deployment moves.
  const root = await realpath(dir);
  const path = join(root, ...segments);
  const real = await realpath(path);
  if (!isVisible(root, real)) return notFound();
  // Without O_NONBLOCK, opening a FIFO would wait for ever.
  let file: FileHandle | undefined = await open(real, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
  try {
    // A directory on the way could have been swapped for a symlink since the check. Linux can say what was opened.
    const opened = await readlink(`/proc/self/fd/${file.fd}`).catch(() => real);
    const stats = await file.stat({ bigint: true });
    if (!isVisible(root, opened) || !(stats.isFile() || stats.isDirectory())) return notFound();
    if (stats.isDirectory()) {
      const names = (await readdir(opened)).filter((name) => !name.startsWith(".")).sort();
      return { ...emptyReply(200), contentType: "application/json", body: fromIterator(listing(root, opened, names)) };
    }
    const [reply, range] = plan(event, path, stats);
    if (!range) return { ...reply, body: EMPTY };
    const length = range.end - range.start;
    const small =
      length <= LIMITS.inlineBodyBytes ? await read(file, range.start, length, Buffer.allocUnsafe(length)) : undefined;
    if (small?.length === length) return { ...reply, body: small };
    const body = streamRange(file, range);
    file = undefined;
    return { ...reply, body };
  } finally {
    await file?.close();
  }
}

/** `--files NAME=DIR`. */
export function serveFiles(name: string, dir: string): Mount {
  try {
    if (!statSync(dir).isDirectory()) throw new Error("it is not a directory");
  } catch (error) {
    throw new UsageError(`Cannot serve --files ${name}=${dir}: ${causeOf(error)}.`);
  }
  return {
    verbs: ["get", "head"],
    route(event): Promise<Reply> {
      discard(event.body);
      return serve(dir, event).catch((error) => {
        if (error instanceof URIError)
          return refusal("BadRequest", "The path has a malformed percent-escape. Write a literal % as %25.");
        if (/^(ENOENT|ENOTDIR|ELOOP|ENAMETOOLONG|ENXIO)$/.test(codeOf(error))) return notFound();
        const denied = /^(EACCES|EPERM)$/.test(codeOf(error));
        return failure(
          denied ? 403 : 500,
          CODE.threw,
          "Unreadable",
          `The file cannot be read: ${denied ? causeOf(error) : codeOf(error) || causeOf(error)}.`,
        );
      });
    },
  };
}
