import { inGroups } from "../../base/lists.ts";
import { inParallel } from "../../base/wait.ts";
import type { RevisionBlock } from "../blocks.ts";
import { BLOCKS_AT_ONCE, blocksIn, framed, hashOf } from "../blocks.ts";
import type { Revision } from "../revision.ts";
import { rootIn } from "../revision.ts";
import type { Blocks } from "./block-store.ts";

/** Where the servers of a cluster leave revisions for each other. Each call may throw. */
export interface SharedObjects {
  /** Returns the age of each object in milliseconds, by its name. */
  list(): Promise<Map<string, number>>;
  put(name: string, bytes: Uint8Array): Promise<void>;
  get(name: string): Promise<Uint8Array | undefined>;
  delete(name: string): Promise<void>;
}

/**
 * An object that nothing here has ever needed is kept this long, since it may belong to a deployment that is about to
 * be recorded.
 */
const UNCLAIMED_MS = 3_600_000;

/**
 * Groups a revision's blocks into objects. The root block has an object of its own, and any other object is named for
 * the blocks in it. So revisions that share a package share its objects, and no object is too large to hold in memory.
 */
function objectsOf({
  content,
  root,
  listings,
}: Pick<Revision, "content" | "root" | "listings">): Map<string, string[]> {
  const lists = [
    [...root.listings, ...(root.offers ? [root.offers] : [])],
    ...listings.map((files) => [...new Set(files.flatMap(({ blocks }) => blocks))]),
  ];
  const groups = lists.flatMap((hashes) => inGroups(hashes, BLOCKS_AT_ONCE));
  return new Map([
    [content, [content]],
    ...groups.map((hashes) => [hashOf(hashes.join()), hashes] as [string, string[]]),
  ]);
}

/** Keeps a server's revisions in the cluster's object store, and takes the other servers' from there. */
export class ClusterMirror {
  private needed = new Set<string>();

  constructor(
    private readonly objects: SharedObjects,
    private readonly store: Blocks,
  ) {}

  /** Puts into the object store whatever it lacks of these revisions. This server must have them whole. */
  async stock(revisions: readonly Revision[]): Promise<void> {
    const there = await this.objects.list();
    await inParallel(new Map(revisions.flatMap((each) => [...objectsOf(each)])), 4, async ([name, hashes]) => {
      if (there.has(name)) return;
      const blocks = await Promise.all(hashes.map((hash) => this.store.read(hash)));
      if (blocks.includes(undefined)) throw new Error("a block is missing from this server's disk");
      await this.objects.put(name, Buffer.concat((blocks as RevisionBlock[]).map(({ packed }) => framed(packed))));
    });
  }

  /** Removes all that these revisions do not need. */
  async clear(revisions: readonly Revision[]): Promise<void> {
    const needed = new Set(revisions.flatMap((each) => [...objectsOf(each).keys()]));
    for (const [name, ageMs] of await this.objects.list())
      if (!needed.has(name) && (this.needed.has(name) || ageMs > UNCLAIMED_MS)) await this.objects.delete(name);
    this.needed = needed;
  }

  /** Fetches the blocks of a revision that this server lacks. `read` gives the revision's index once that is here. */
  async fetch(content: string, read: () => Promise<Revision>): Promise<void> {
    await this.bring(new Map([[content, [content]]]));
    const root = rootIn((await this.store.read(content))?.bytes.toString());
    await this.bring(objectsOf({ content, root, listings: [] }));
    await this.bring(objectsOf(await read()));
  }

  private bring(objects: ReadonlyMap<string, string[]>): Promise<void> {
    return inParallel(objects, 4, async ([name, hashes]) => {
      const lacking = new Set(hashes.filter((hash) => !this.store.has(hash)));
      if (!lacking.size) return;
      const bytes = await this.objects.get(name);
      if (!bytes) throw new Error("it is not in the cluster's object store");
      const blocks = [];
      for await (const { hash, packed } of blocksIn(bytes)) if (lacking.delete(hash)) blocks.push({ hash, packed });
      await this.store.write(blocks);
    });
  }
}
