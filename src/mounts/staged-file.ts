import { type BigIntStats, constants } from "node:fs";
import { type FileHandle, open, rename, rm } from "node:fs/promises";
import { ignore } from "../base/errors.ts";
import { randomHex } from "../base/random.ts";
import { streamOf } from "../event/body.ts";
import type { PipeEvent } from "../event/types.ts";
import { NAMELESS, nameFile } from "../runtime/libc.ts";
import { passOnAccess, takeAccessOf } from "./file-access.ts";
import { bytesOf } from "./file-paths.ts";

/** An upload that is on the disk, and that nobody can see yet. */
export class StagedFile {
  private constructor(
    private readonly file: FileHandle,
    private readonly path: Buffer,
    private named: boolean,
  ) {}

  /** Creates the file. Where the file system allows it, the file has no name, so that a crash leaves nothing behind. */
  static async create(dir: string): Promise<StagedFile> {
    const path = bytesOf(`${dir}/.restpipe-${randomHex(8)}.tmp`);
    const flags = NAMELESS | constants.O_DIRECTORY | constants.O_WRONLY;
    const nameless = process.platform === "linux" ? await open(bytesOf(dir), flags, 0o600).catch(ignore) : undefined;
    return new StagedFile(nameless ?? (await open(path, "wx", 0o600)), path, !nameless);
  }

  /** Throws unless the whole body has come. */
  async fill({ body, lifetime }: PipeEvent): Promise<void> {
    for await (const piece of streamOf(body)) {
      for (let at = 0; at < piece.length; ) at += (await this.file.write(piece, at)).bytesWritten;
      lifetime.touch();
    }
    await this.file.sync();
  }

  /** Puts the file at `path`. If it replaces `old`, it allows nobody more than that did. */
  async place(path: string, old: BigIntStats | undefined, directory: FileHandle): Promise<BigIntStats> {
    const { file } = this;
    await (old ? passOnAccess(file, bytesOf(path), old) : takeAccessOf(file, directory, 0o664));
    await file.sync();
    if (!this.named && !nameFile(file.fd, this.path)) throw new Error("it could not be given a name");
    this.named = true;
    await rename(this.path, bytesOf(path));
    return file.stat({ bigint: true });
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.file.close();
    if (this.named) await rm(this.path, { force: true });
  }
}
