import type { BigIntStats } from "node:fs";
import type { FileHandle } from "node:fs/promises";
import { ignore } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { emptyReply } from "../event/failure.ts";
import { listOf } from "../event/headers.ts";
import { pullStream } from "../event/streams.ts";
import type { PipeEvent, Reply } from "../event/types.ts";
import { toText } from "./file-paths.ts";
import { checkConditions, parseRange, type Range, rangeStillApplies, validatorsOf } from "./ranges.ts";

const READ_BYTES = 256 * 1024;

async function read(file: FileHandle, position: number, length: number, into: Buffer): Promise<Uint8Array> {
  const { bytesRead } = await file.read(into, 0, Math.min(length, into.length), position);
  if (bytesRead === 0) throw new Error("the file shrank while it was being sent");
  return into.subarray(0, bytesRead);
}

/**
 * Streams a range through two buffers that take turns: one is being sent while the other is filled. So a piece stays
 * valid only until the next one is asked for.
 */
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

/** Returns the reply without its body, and the range of bytes that the body is to hold. */
function plan(event: PipeEvent, path: string, stats: BigIntStats): [Reply, Range | undefined] {
  const size = Number(stats.size);
  const validators = validatorsOf(stats);
  const headers = `etag:${validators.etag}\nlast-modified:${new Date(validators.modified).toUTCString()}\naccept-ranges:bytes\n`;
  const header = (name: string): string | undefined => listOf(event.headers, name);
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
    contentType: typeOf(path),
    length: end - start,
  };
  return [reply, event.verb === "get" && end > start ? { start, end } : undefined];
}

function typeOf(path: string): string {
  return Bun.file(toText(path)).type;
}

/**
 * Streams a file to its end, with no length or validators. Files in /proc and /sys do not know their size, and have no
 * useful validators.
 */
function unsized(file: FileHandle, path: string): Reply {
  const read = async (): Promise<Uint8Array | undefined> => {
    const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(LIMITS.inlineBodyBytes));
    return bytesRead ? buffer.subarray(0, bytesRead) : undefined;
  };
  return { ...emptyReply(200), contentType: typeOf(path), body: pullStream({ read, close: () => file.close() }) };
}

/** Returns the reply for an open file. If its body is a stream, that stream takes the file over and closes it. */
export async function fileReply(event: PipeEvent, path: string, file: FileHandle, stats: BigIntStats): Promise<Reply> {
  if (stats.blocks === 0n && stats.size <= LIMITS.inlineBodyBytes) {
    const { bytesRead } = await file.read(Buffer.allocUnsafe(Number(stats.size) + 1), { position: 0 });
    if (bytesRead !== Number(stats.size)) return unsized(file, path);
  }
  const [reply, range] = plan(event, path, stats);
  if (!range) return reply;
  const length = range.end - range.start;
  const small =
    length <= LIMITS.inlineBodyBytes ? await read(file, range.start, length, Buffer.allocUnsafe(length)) : undefined;
  return { ...reply, body: small?.length === length ? small : streamRange(file, range) };
}
