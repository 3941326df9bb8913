import { constants, existsSync, lstatSync, readdirSync } from "node:fs";
import { type FileHandle, link, mkdir, open, readFile, rm, stat, symlink, writeFile } from "node:fs/promises";
import { dirname, join, relative } from "node:path";
import { causeOf, ignore, UserError } from "../../base/errors.ts";
import { inParallel } from "../../base/wait.ts";
import { freeBytes } from "../../storage/disk.ts";
import { PRIVATE, syncLater } from "../../storage/files.ts";
import { checkAddons } from "../addons.ts";
import { BLOCK_BYTES, blocksOfFile, hashOf } from "../blocks.ts";
import type { BlockSource, Revision, RevisionFile } from "../revision.ts";
import { filesOnHost, packageFolderOf, readRevision } from "../revision.ts";

// A host has no store of blocks. What it has unpacked is the store, and every block is verified as it is read from there.
// So a folder that a cut or a crash left half written is finished where it is, and one that was damaged is mended.

const WIDTH = 8;
/** Left free for the node's own state. */
const SPARE_BYTES = 4 * 1024 * 1024;
const PAGE_BYTES = 4096;

interface Spot {
  readonly path: string;
  readonly offset: number;
  readonly length: number;
}

function indexPathOf(folder: string): string {
  return `${folder}.index`;
}

function spotsOf(folder: string, { path, size, blocks }: RevisionFile): [hash: string, spot: Spot][] {
  return blocks.map((hash, at) => [
    hash,
    { path: join(folder, path), offset: at * BLOCK_BYTES, length: Math.min(BLOCK_BYTES, size - at * BLOCK_BYTES) },
  ]);
}

async function readVerified(file: FileHandle, hash: string, { offset, length }: Spot): Promise<Buffer | undefined> {
  const { buffer } = await file.read(Buffer.alloc(length), 0, length, offset);
  return hashOf(buffer) === hash ? buffer : undefined;
}

async function writeAt(file: FileHandle, bytes: Buffer, { offset, length }: Spot): Promise<void> {
  if (bytes.length !== length) throw new UserError("The revision is malformed: a block has the wrong size.", "damaged");
  for (let at = 0; at < length; ) at += (await file.write(bytes, at, length - at, offset + at)).bytesWritten;
}

/** Reads the index that was written beside a folder. Throws if it is missing or damaged. */
async function keptRevisionIn(folder: string, content: string): Promise<Revision> {
  const blocks = (await readFile(indexPathOf(folder), "utf8"))
    .split("\n")
    .map((text) => ({ hash: hashOf(text), bytes: Buffer.from(text) }));
  return readRevision(content, async function* (hashes) {
    yield* blocks.filter(({ hash }) => hashes.includes(hash));
  });
}

/** Whether one file in a folder is exactly what the revision says. */
export async function holdsFile(folder: string, content: string, path: string): Promise<boolean> {
  try {
    const file = (await keptRevisionIn(folder, content)).files.find((each) => each.path === path);
    const hashes = await Array.fromAsync(blocksOfFile(join(folder, path)), ([hash]) => hash);
    return Bun.deepEquals(hashes, file?.blocks);
  } catch {
    return false;
  }
}

/** What is missing or cut short in a folder: one of the revision's files, or only the index that lists them. */
export interface Damage {
  readonly file?: string;
}

/**
 * Looks for damage in an unpacked revision. It looks only at sizes, so that it is quick, and it accepts a file that the
 * code has added to. `fetched` stands in for the folder's own index.
 */
export async function damageIn(folder: string, content: string, fetched?: Revision): Promise<Damage | undefined> {
  const revision = fetched ?? (await keptRevisionIn(folder, content).catch(ignore));
  if (!revision) return {};
  let file: string | undefined;
  const links = Object.keys(revision.root.links ?? {}).map((path) => ({ path, size: 0 }));
  await inParallel([...filesOnHost(revision), ...links], WIDTH, async ({ path, size }) => {
    const found = await stat(join(folder, path)).catch(ignore);
    if (!found || found.size < size) file = path;
  });
  return file === undefined ? undefined : { file };
}

/** The blocks that a new revision can take from the revisions already on the host. */
class LocalBlocks {
  private readonly index = new Map<string, Buffer>();
  private readonly spots = new Map<string, Spot>();
  /** The files of packages, which code does not write to, and so can be shared. */
  private readonly sharable = new Map<string, string>();

  /**
   * Adds a folder's blocks, which are preferred to those added before. `indexOnly` is for the folder that is being
   * written.
   */
  async add(folder: string, indexOnly: boolean): Promise<void> {
    const texts = (await readFile(indexPathOf(folder), "utf8")).split("\n");
    for (const text of texts) this.index.set(hashOf(text), Buffer.from(text));
    if (indexOnly) return;
    for (const file of filesOnHost(await keptRevisionIn(folder, hashOf(texts[0] ?? "")))) {
      for (const [hash, spot] of spotsOf(folder, file)) this.spots.set(hash, spot);
      if (packageFolderOf(file.path)) this.sharable.set(JSON.stringify(file), join(folder, file.path));
    }
  }

  /** Adds the blocks of any file, such as a binary that is to be replaced. */
  async addFile(path: string): Promise<void> {
    for await (const [hash, offset, length] of blocksOfFile(path)) this.spots.set(hash, { path, offset, length });
  }

  /** Returns a source of index blocks that asks `other` only for the blocks that are not here. */
  before(other: BlockSource): BlockSource {
    const { index } = this;
    return async function* (hashes) {
      for (const hash of hashes) if (index.has(hash)) yield { hash, bytes: index.get(hash) as Buffer };
      yield* other(hashes.filter((hash) => !index.has(hash)));
    };
  }

  twinOf(file: RevisionFile): string | undefined {
    return this.sharable.get(JSON.stringify(file));
  }

  async block(hash: string): Promise<Buffer | undefined> {
    const spot = this.spots.get(hash);
    await using file = spot && (await open(spot.path, "r").catch(() => undefined));
    return spot && file && (await readVerified(file, hash, spot).catch(() => undefined));
  }
}

async function isWhole(path: string, { size, blocks }: RevisionFile): Promise<boolean> {
  // A larger file is not read into memory at once. It counts as not whole, and so is copied block by block.
  const bytes =
    size <= 16 * BLOCK_BYTES
      ? await Bun.file(path)
          .slice(0, size + 1)
          .bytes()
          .catch(ignore)
      : undefined;
  return (
    bytes?.length === size &&
    blocks.every((hash, at) => hashOf(bytes.subarray(at * BLOCK_BYTES, (at + 1) * BLOCK_BYTES)) === hash)
  );
}

function checkRoom(folder: string, files: readonly RevisionFile[]): void {
  const needed = files.reduce((sum, { path, size }) => {
    const taken = (lstatSync(join(folder, path), { throwIfNoEntry: false })?.blocks ?? 0) * 512;
    return sum + Math.max(0, Math.ceil(size / PAGE_BYTES) * PAGE_BYTES - taken);
  }, 0);
  const free = freeBytes(dirname(folder));
  const mib = (bytes: number): string => (bytes / 2 ** 20).toFixed(1);
  if (needed && needed + SPARE_BYTES > free)
    throw new UserError(
      `The disk is too full: the revision takes ${mib(needed)} MiB and must leave ${mib(SPARE_BYTES)}, and ${dirname(folder)} has ${mib(free)} free.`,
      "disk-full",
    );
}

/** Gives a file its size and the blocks that the host has. Returns those that it still lacks. */
async function prepare(folder: string, file: RevisionFile, held: LocalBlocks): Promise<[string, Spot][]> {
  const flags = constants.O_RDWR | constants.O_CREAT | constants.O_NOFOLLOW;
  await using handle = await open(join(folder, file.path), flags, file.executable ? 0o700 : 0o600);
  const { size } = await handle.stat();
  if (size > file.size) await handle.truncate(file.size);
  const lacking: [string, Spot][] = [];
  for (const [hash, spot] of spotsOf(folder, file)) {
    if (spot.offset + spot.length <= size && (await readVerified(handle, hash, spot))) continue;
    const bytes = await held.block(hash);
    if (bytes) await writeAt(handle, bytes, spot);
    else lacking.push([hash, spot]);
  }
  return lacking;
}

async function fill(
  folder: string,
  revision: Revision,
  held: LocalBlocks,
  source: BlockSource,
  signal: AbortSignal,
): Promise<void> {
  const folders = new Set([folder]);
  const links = Object.entries(revision.root.links ?? {});
  for (const path of [...revision.files.map((file) => file.path), ...links.map(([each]) => each)])
    for (let dir = dirname(path); dir !== "."; dir = dirname(dir)) folders.add(join(folder, dir));
  checkRoom(
    folder,
    revision.files.filter((file) => !held.twinOf(file) || file.size > 16 * BLOCK_BYTES),
  );
  const index = [...revision.index.values()].join("\n");
  // An index that is already there is not written again, since a rollback finds everything in place and must work on a
  // full disk.
  if (index !== (await readFile(indexPathOf(folder), "utf8").catch(ignore)))
    await writeFile(indexPathOf(folder), index, { mode: PRIVATE });
  await inParallel(folders, WIDTH, (dir) => mkdir(dir, { recursive: true, mode: 0o700 }));

  const written: string[] = [];
  const lacking = new Map<string, Spot[]>();
  await inParallel(revision.files, WIDTH, async (file) => {
    signal.throwIfAborted();
    const path = join(folder, file.path);
    const twin = held.twinOf(file);
    if (twin && (await isWhole(twin, file)) && (await link(twin, path).then(() => true, ignore))) return;
    written.push(path);
    for (const [hash, spot] of await prepare(folder, file, held))
      lacking.set(hash, [...(lacking.get(hash) ?? []), spot]);
  });
  for await (const { hash, bytes } of source([...lacking.keys()]))
    for (const spot of lacking.get(hash) ?? []) {
      await using file = await open(spot.path, "r+");
      await writeAt(file, bytes, spot);
    }
  for (const [path, target] of links) {
    const place = join(folder, path);
    // The place may be taken, since a 1.1.0 host put the files themselves there instead of a link.
    if (!lstatSync(place, { throwIfNoEntry: false }))
      await symlink(relative(dirname(place), join(folder, target)), place);
  }
  await inParallel([...written, indexPathOf(folder), ...folders, dirname(folder)], WIDTH, syncLater);
}

async function write(...how: Parameters<typeof fill>): Promise<void> {
  try {
    await mkdir(dirname(how[0]), { recursive: true, mode: 0o700 });
    await fill(...how);
  } catch (error) {
    if (!Object(error).syscall) throw error;
    throw new UserError(`Cannot unpack the revision in ${how[0]}: ${causeOf(error)}.`, "disk");
  }
}

/**
 * Makes `folder` hold the revision, whole and on the disk. `others` are the folders of the host's other revisions.
 * `check` sees the revision before any of it is written. Throws `UserError`, or what the source or `check` throws.
 */
export async function unpackRevision(
  content: string,
  folder: string,
  others: readonly string[],
  source: BlockSource,
  signal: AbortSignal,
  check?: (revision: Revision) => Promise<void>,
): Promise<Revision> {
  const held = new LocalBlocks();
  for (const each of new Set([...others, folder])) await held.add(each, each === folder).catch(ignore);
  const revision = await readRevision(content, held.before(source));
  checkAddons(revision.root.addons);
  await check?.(revision);
  await write(folder, { ...revision, files: filesOnHost(revision) }, held, source, signal);
  return revision;
}

/**
 * Makes `folder` hold the one file of a revision that `choose` picks, from the blocks of `seed` and the source. Throws as
 * `unpackRevision` does, or what `choose` throws. With nothing chosen, it writes nothing.
 */
export async function unpackOne(
  content: string,
  folder: string,
  seed: string,
  choose: (revision: Revision) => Promise<RevisionFile | undefined>,
  source: BlockSource,
  signal: AbortSignal,
): Promise<boolean> {
  const held = new LocalBlocks();
  const revision = await readRevision(content, source);
  const file = await choose(revision);
  if (!file) return false;
  // A file that is already whole is left alone, since a running program cannot be written, and it may be this very
  // program.
  if (await holdsFile(folder, content, file.path)) return true;
  await held.addFile(seed);
  await write(folder, { ...revision, files: [file] }, held, source, signal);
  return true;
}

export async function removeRevision(folder: string): Promise<void> {
  for (const path of [folder, indexPathOf(folder)]) await rm(path, { recursive: true, force: true }).catch(ignore);
}

/** The folders of the revisions in a directory, half written ones too. */
export function revisionsIn(dir: string): string[] {
  const names = existsSync(dir) ? readdirSync(dir) : [];
  return [...new Set(names.map((name) => join(dir, name.replace(/\.index$/, ""))))];
}
