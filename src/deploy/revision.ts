import { UserError } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import type { RevisionBlock } from "./blocks.ts";
import { BLOCK_BYTES, isHash } from "./blocks.ts";

// A revision is a tree of blocks. Its root names the listings, and each listing names some files and their blocks. So the
// root's hash covers everything, and a change to one file makes new only its own blocks, its listing and the root.

export const REVISION_FORMAT = 1;
/** The same, for a script that needs a deployment's settings. A 1.1.0 host refuses it, rather than run it without them. */
export const FORMAT_WITH_SETTINGS = 2;
/** In a script's revision: the files that name its hosts. */
export const HOSTS_FOLDER = ".restpipe-hosts";
export const MOST_PLATFORMS = 8;
const INDEX_BYTES = 16 * 1024 * 1024;

/** Native code in a revision. */
export interface Addon {
  /** A package, or a file. */
  readonly name: string;
  /** Such as `linux-x64`. */
  readonly platforms: readonly string[];
  /** The code may do without it. */
  readonly optional: boolean;
}

export interface RevisionRoot {
  readonly version: number;
  readonly entry: string;
  readonly exportName?: string | undefined;
  readonly addons: readonly Addon[];
  /** What it offers, if the signer could load it: a block that only plans read. */
  readonly offers?: string | undefined;
  readonly listings: readonly string[];
  /**
   * By path: the folder that a package is linked to, as in a workspace. The revision also has that folder's files under the
   * link's own path, for a 1.1.0 host, which knows no links.
   */
  readonly links?: Readonly<Record<string, string>> | undefined;
  /** For an upgrade: the version. Each file is then one platform's binary, under that platform's name. */
  readonly release?: string | undefined;
}

export interface RevisionFile {
  readonly path: string;
  readonly size: number;
  readonly executable?: boolean | undefined;
  readonly blocks: readonly string[];
}

export interface Revision {
  readonly content: string;
  readonly root: RevisionRoot;
  /** The files of each listing. */
  readonly listings: readonly (readonly RevisionFile[])[];
  readonly files: readonly RevisionFile[];
  /** The root and the listings, by hash. */
  readonly index: ReadonlyMap<string, string>;
}

/** Yields the blocks with these hashes, verified. */
export type BlockSource = (hashes: readonly string[]) => AsyncIterable<Pick<RevisionBlock, "hash" | "bytes">>;

function malformed(why: string): UserError {
  return new UserError(`The revision is malformed: ${why}.`, "damaged");
}

/** Relative, and with no step that could lead anywhere but down. */
export function isSafePath(path: unknown): path is string {
  if (typeof path !== "string" || path.length > 1024 || /\p{Cc}/u.test(path) || !path.isWellFormed()) return false;
  return path.split("/").every((step) => step !== "" && step !== "." && step !== "..");
}

/** The folder of the package that a file belongs to, if any. */
export function packageFolderOf(path: string): string | undefined {
  return /^(.*\/)?node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0];
}

/** Throws `UserError`. */
export function checkSize(files: number, bytes: number): void {
  if (files > LIMITS.revisionFiles) throw new UserError(`A revision can have ${LIMITS.revisionFiles} files at most.`);
  if (bytes > LIMITS.revisionBytes)
    throw new UserError(`A revision's files can take ${LIMITS.revisionBytes / 2 ** 20} MiB at most.`);
}

function parsed(text: string | undefined): unknown {
  try {
    return JSON.parse(text ?? "");
  } catch {
    throw malformed("its index is not JSON");
  }
}

/** Throws `UserError`. */
export function rootIn(text: string | undefined): RevisionRoot {
  const root = Object(parsed(text)) as RevisionRoot;
  if (root.version !== REVISION_FORMAT && root.version !== FORMAT_WITH_SETTINGS)
    throw new UserError(
      `The revision has format ${root.version}, and this restpipe reads ${FORMAT_WITH_SETTINGS}. Upgrade it.`,
      "newer",
    );
  const { listings, addons, offers } = root;
  const listed = Array.isArray(listings) && listings.every(isHash) && new Set(listings).size === listings.length;
  if (!listed || !Array.isArray(addons) || (offers !== undefined && !isHash(offers)))
    throw malformed("its root is not complete");
  return root;
}

function filesIn(text: string | undefined): RevisionFile[] {
  const files = parsed(text) as RevisionFile[];
  if (!Array.isArray(files)) throw malformed("a listing is not a list");
  for (const { path, size, blocks } of files.map(Object) as RevisionFile[]) {
    if (!isSafePath(path))
      throw malformed(`the path ${JSON.stringify(String(path).slice(0, 100))} could lead outside its folder`);
    const fits =
      Number.isSafeInteger(size) &&
      size >= 0 &&
      Array.isArray(blocks) &&
      blocks.length === Math.ceil(size / BLOCK_BYTES);
    if (!fits || !blocks.every(isHash)) throw malformed(`${path} has not the blocks for its size`);
  }
  return files;
}

/** Reads and checks a revision's index. Throws `UserError`, or what the source throws. */
export async function readRevision(content: string, source: BlockSource): Promise<Revision> {
  const index = new Map<string, string>();
  let indexBytes = 0;
  const read = async (hashes: readonly string[]): Promise<void> => {
    for await (const { hash, bytes } of source(hashes)) {
      indexBytes += bytes.length;
      if (indexBytes > INDEX_BYTES) throw malformed("its index is too large");
      index.set(hash, bytes.toString());
    }
  };
  await read([content]);
  const root = rootIn(index.get(content));
  await read(root.listings);
  const listings = root.listings.map((hash) => filesIn(index.get(hash)));
  const files = listings.flat();
  if (root.release === undefined) checkSize(files.length, bytesOfFiles(files));
  else if (typeof root.release !== "string" || files.length > MOST_PLATFORMS) throw malformed("it is not an upgrade");
  else for (const { size } of files) checkSize(1, size);
  const paths = new Set(files.map(({ path }) => path));
  if (paths.size < files.length) throw malformed("it has a path twice");
  if (!paths.has(root.entry)) throw malformed("it lacks its own handler file");
  checkLinks(root);
  return { content, root, listings, files, index };
}

export function isUnder(path: string, folders: readonly string[]): boolean {
  return folders.some((folder) => path.startsWith(`${folder}/`));
}

/** No link may lie in another, or lead through one, since it could then lead out of the revision. */
function checkLinks({ links = {} }: RevisionRoot): void {
  const paths = Object.keys(links);
  const isSound = (path: string): boolean => isSafePath(path) && !isUnder(path, paths);
  const targets = Object.values(links).filter((target) => target !== "");
  if (!paths.every(isSound) || !targets.every((target) => isSound(target) && !paths.includes(target)))
    throw malformed("a link could lead outside its folder");
}

/** The files that a host writes. */
export function filesOnHost({ root, files }: Revision): RevisionFile[] {
  const skipped = [HOSTS_FOLDER, ...Object.keys(root.links ?? {})];
  return files.filter(({ path }) => !isUnder(path, skipped));
}

export function bytesOfFiles(files: readonly { readonly size: number }[]): number {
  return files.reduce((sum, { size }) => sum + size, 0);
}

/** Every block of a revision, each once. */
export function hashesOf({ index, root, files }: Revision): Set<string> {
  return new Set([...index.keys(), ...(root.offers ? [root.offers] : []), ...files.flatMap(({ blocks }) => blocks)]);
}
