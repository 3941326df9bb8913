import { open } from "node:fs/promises";
import { deflateRawSync, inflateRawSync } from "node:zlib";
import { UserError } from "../base/errors.ts";
import { streamOf } from "../event/body.ts";
import type { Body } from "../event/types.ts";

/** A file is cut into blocks of this size. */
export const BLOCK_BYTES = 64 * 1024;
/** A block of a revision's index may be larger. */
export const LARGEST_BLOCK_BYTES = 512 * 1024;
/** In one request to a server. */
export const BLOCKS_AT_ONCE = 64;
const LENGTH_BYTES = 4;

export interface RevisionBlock {
  readonly hash: string;
  readonly bytes: Buffer;
  /** Deflated, as it travels and as a server keeps it. */
  readonly packed: Uint8Array;
}

export function hashOf(bytes: Uint8Array | string): string {
  return Bun.CryptoHasher.hash("sha256", bytes, "hex");
}

export function isHash(text: unknown): text is string {
  return typeof text === "string" && /^[\da-f]{64}$/.test(text);
}

/** A hash as people see it. */
export function shortHash(hash: string): string {
  return hash.slice(0, 12);
}

export function pack(bytes: Uint8Array): Uint8Array {
  return deflateRawSync(bytes);
}

/** Its hash is worked out here, and never taken from the sender. Throws `UserError`. */
export function unpackBlock(packed: Uint8Array): RevisionBlock {
  try {
    const bytes = inflateRawSync(packed, { maxOutputLength: LARGEST_BLOCK_BYTES });
    return { hash: hashOf(bytes), bytes, packed };
  } catch {
    throw new UserError("A block has been altered or damaged: it does not unpack.", "damaged");
  }
}

/** In a body, each packed block follows its length. */
export function framed(packed: Uint8Array): Buffer {
  const frame = Buffer.allocUnsafe(LENGTH_BYTES + packed.length);
  frame.writeUInt32BE(packed.length);
  frame.set(packed, LENGTH_BYTES);
  return frame;
}

/** Each block of a body as soon as it has come. Throws `UserError` for one that is damaged. */
export async function* blocksIn(body: Body): AsyncGenerator<RevisionBlock> {
  let rest: Buffer = Buffer.alloc(0);
  for await (const chunk of streamOf(body)) {
    rest = Buffer.concat([rest, chunk]);
    while (rest.length >= LENGTH_BYTES) {
      const end = LENGTH_BYTES + rest.readUInt32BE();
      if (end > 2 * LARGEST_BLOCK_BYTES) throw new UserError("A block has been altered: it is too long.", "damaged");
      if (rest.length < end) break;
      yield unpackBlock(rest.subarray(LENGTH_BYTES, end));
      rest = rest.subarray(end);
    }
  }
  if (rest.length) throw new UserError("A block has been altered or damaged: it is cut short.", "damaged");
}

/** The hash and the place of each block of a file, which is never in memory as a whole. */
export async function* blocksOfFile(path: string): AsyncGenerator<[hash: string, offset: number, length: number]> {
  await using file = await open(path, "r");
  const buffer = Buffer.allocUnsafe(16 * BLOCK_BYTES);
  for (let offset = 0; ; offset += buffer.length) {
    const { bytesRead } = await file.read(buffer, 0, buffer.length, offset);
    for (let at = 0; at < bytesRead; at += BLOCK_BYTES) {
      const block = buffer.subarray(at, Math.min(at + BLOCK_BYTES, bytesRead));
      yield [hashOf(block), offset + at, block.length];
    }
    if (bytesRead < buffer.length) return;
  }
}
