import { readFileSync } from "node:fs";
import { causeOf, UserError } from "../../base/errors.ts";
import { inGroups } from "../../base/lists.ts";
import type { Offer } from "../../offers/offers.ts";
import { BLOCK_BYTES, hashOf } from "../blocks.ts";
import type { BlockSource, RevisionFile, RevisionRoot } from "../revision.ts";
import { packageFolderOf, REVISION_FORMAT } from "../revision.ts";
import type { Gathering } from "./gather.ts";

/** In one listing, so that a change to one file sends a host little. */
const LISTED_FILES = 200;

/** A revision that has been put together, and may be signed. */
export interface BuiltRevision {
  readonly content: string;
  /** The hashes of all its blocks. */
  readonly hashes: readonly string[];
  read(hash: string): Buffer;
}

/** Each package has listings of its own, which stay the same for as long as it does. */
function inListings(files: readonly RevisionFile[]): RevisionFile[][] {
  const byPackage = Map.groupBy(files, ({ path }) => packageFolderOf(path));
  return [...byPackage.values()].flatMap((own) => inGroups(own, LISTED_FILES));
}

/** Reads the files once, so that what is tried, signed and sent is the same. Throws `UserError`. */
export class RevisionBuilder {
  private readonly blocks = new Map<string, Buffer>();
  private root: RevisionRoot;

  /** `holdsKey` knows the signing key. */
  constructor(
    { entry, files, addons, links }: Pick<Gathering, "entry" | "files" | "addons" | "links">,
    exportName?: string,
    holdsKey?: (bytes: Buffer) => boolean,
  ) {
    const listed = Array.from(files, ([path, { real, executable }]): RevisionFile => {
      let bytes: Buffer;
      try {
        bytes = readFileSync(real);
      } catch (error) {
        throw new UserError(`Cannot read ${real}: ${causeOf(error)}.`);
      }
      if (holdsKey?.(bytes))
        throw new UserError(
          `${real} holds the signing key, which must never reach a host. Move the key, or leave the file out.`,
        );
      return this.fileOf(path, bytes, executable);
    });
    const listings = inListings(listed).map((each) => this.keep(Buffer.from(JSON.stringify(each))));
    const linked = Object.keys(links).length ? links : undefined;
    this.root = { version: REVISION_FORMAT, entry, exportName, addons, links: linked, listings };
  }

  /** Adds files that are not on the disk, in a listing of their own. */
  addTexts(texts: ReadonlyMap<string, string>): void {
    const listed = Array.from(texts, ([path, text]) => this.fileOf(path, Buffer.from(text), false));
    this.root = { ...this.root, listings: [...this.root.listings, this.keep(Buffer.from(JSON.stringify(listed)))] };
  }

  build(offers?: readonly Offer[], version: number = REVISION_FORMAT): BuiltRevision {
    const root = { ...this.root, version, offers: offers && this.keep(Buffer.from(JSON.stringify(offers))) };
    const bytes = Buffer.from(JSON.stringify(root));
    const blocks = new Map([...this.blocks, [hashOf(bytes), bytes]]);
    return { content: hashOf(bytes), hashes: [...blocks.keys()], read: (hash) => blocks.get(hash) as Buffer };
  }

  private fileOf(path: string, bytes: Buffer, executable: boolean): RevisionFile {
    const blocks = Array.from({ length: Math.ceil(bytes.length / BLOCK_BYTES) }, (_, at) =>
      this.keep(bytes.subarray(at * BLOCK_BYTES, (at + 1) * BLOCK_BYTES)),
    );
    return { path, size: bytes.length, executable: executable || undefined, blocks };
  }

  private keep(bytes: Buffer): string {
    const hash = hashOf(bytes);
    this.blocks.set(hash, bytes);
    return hash;
  }
}

export function blocksOfBuilt({ read }: BuiltRevision): BlockSource {
  return async function* (hashes) {
    for (const hash of hashes) yield { hash, bytes: read(hash) };
  };
}
