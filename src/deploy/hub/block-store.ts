import { rmSync } from "node:fs";
import { mkdir, open, readdir, readFile, rename, rm, stat, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { causeOf, codeOf, ignore, UserError } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { randomHex } from "../../base/random.ts";
import { inParallel } from "../../base/wait.ts";
import { Refused } from "../../event/failure.ts";
import { syncFileSystem } from "../../runtime/sync-file-system.ts";
import { freeBytes } from "../../storage/disk.ts";
import { PRIVATE, syncLater } from "../../storage/files.ts";
import type { RevisionBlock } from "../blocks.ts";
import { isHash, unpackBlock } from "../blocks.ts";

const WIDTH = 16;
/**
 * Up to this many blocks are synced one by one. Unlike a sync of the file system, that does not wait for what other
 * programs have written.
 */
const FEW_BLOCKS = 16;
/** The disk space that even the smallest file takes. */
const PAGE_BYTES = 4096;
/** The disk space that is left free for the ledger and the outbox. */
const SPARE_BYTES = 16 * 1024 * 1024;

/** What the rest of a server needs of its blocks. */
export type Blocks = Pick<BlockStore, "bytes" | "has" | "hashes" | "read" | "write" | "remove">;

/** A server's blocks: one file for each, packed, under its hash. */
export class BlockStore {
  bytes = 0;
  private readonly sizes = new Map<string, number>();

  private constructor(private readonly dir: string) {}

  static async open(dir: string): Promise<BlockStore> {
    const store = new BlockStore(dir);
    await inParallel(await readdir(dir).catch(() => []), WIDTH, async (name) => {
      if (name.endsWith(".tmp")) await rm(join(dir, name)).catch(ignore);
      else if (isHash(name)) store.count(name, (await stat(join(dir, name))).size);
    });
    return store;
  }

  has(hash: string): boolean {
    return this.sizes.has(hash);
  }

  hashes(): string[] {
    return [...this.sizes.keys()];
  }

  /** Reads a block. A block that is missing or damaged is forgotten, so that it can be stored again. */
  async read(hash: string): Promise<RevisionBlock | undefined> {
    if (!this.has(hash)) return undefined;
    const block = await readFile(join(this.dir, hash))
      .then(unpackBlock)
      .catch((error) => (error instanceof UserError || codeOf(error) === "ENOENT" ? undefined : Promise.reject(error)));
    if (block?.hash === hash) return block;
    this.count(hash, undefined);
    return undefined;
  }

  /** Resolves when the blocks are on the disk. Throws `Refused`. */
  async write(blocks: readonly Pick<RevisionBlock, "hash" | "packed">[]): Promise<void> {
    const { dir } = this;
    const bytes = blocks.reduce((sum, { packed }) => sum + packed.length + PAGE_BYTES, 0);
    if (this.bytes + bytes > LIMITS.storedBlockBytes)
      throw new Refused(
        "InsufficientStorage",
        `The server's revisions have filled their ${LIMITS.storedBlockBytes / 2 ** 30} GiB. Remove a deployment.`,
      );
    const staged = blocks.map(({ hash, packed }) => ({ hash, packed, path: join(dir, `${randomHex(8)}.tmp`) }));
    try {
      await mkdir(dir, { recursive: true, mode: 0o700 });
      if (freeBytes(dir) < bytes + SPARE_BYTES) throw new Error("the disk is nearly full");
      // The directory is opened first, since a sync of the file system reports only the failures that come after its
      // descriptor was opened.
      await using directory = await open(dir, "r");
      await inParallel(staged, WIDTH, ({ path, packed }) => writeFile(path, packed, { flag: "wx", mode: PRIVATE }));
      if (staged.length <= FEW_BLOCKS || !(await syncFileSystem(directory.fd)))
        await inParallel(staged, WIDTH, ({ path }) => syncLater(path));
      await inParallel(staged, WIDTH, async ({ path, hash, packed }) => {
        await rename(path, join(dir, hash));
        this.count(hash, packed.length);
      });
      await directory.sync();
    } catch (error) {
      await inParallel(staged, WIDTH, ({ path }) => rm(path, { force: true }).catch(ignore));
      throw new Refused("InsufficientStorage", `The server cannot write to ${dir}: ${causeOf(error)}.`);
    }
  }

  /** Removes a block synchronously, so that no upload finds a block that is about to go. */
  remove(hash: string): void {
    this.count(hash, undefined);
    rmSync(join(this.dir, hash), { force: true });
  }

  private count(hash: string, size: number | undefined): void {
    const taken = size === undefined ? 0 : Math.max(size, PAGE_BYTES);
    this.bytes += taken - (this.sizes.get(hash) ?? 0);
    if (taken) this.sizes.set(hash, taken);
    else this.sizes.delete(hash);
  }
}
