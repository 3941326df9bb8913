import { LRUCache } from "lru-cache";
import { parseJson } from "../../base/content.ts";
import { ignore, messageOf, UserError } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { inGroups } from "../../base/lists.ts";
import { inParallel, nextTurn } from "../../base/wait.ts";
import { Refused } from "../../event/failure.ts";
import { pullStream } from "../../event/streams.ts";
import type { Offer } from "../../offers/offers.ts";
import { readOffers } from "../../offers/offers.ts";
import { backupUnderWay } from "../../storage/checkpoints.ts";
import { log } from "../../telemetry/log.ts";
import type { RevisionBlock } from "../blocks.ts";
import { BLOCK_BYTES, BLOCKS_AT_ONCE, blocksIn, framed, shortHash } from "../blocks.ts";
import type { BlockSource, Revision } from "../revision.ts";
import { hashesOf, readRevision } from "../revision.ts";
import type { Blocks } from "./block-store.ts";
import type { SharedObjects } from "./cluster-mirror.ts";
import { ClusterMirror } from "./cluster-mirror.ts";

/** An upload that has not led to a deployment within this time is given up. */
const UPLOAD_MS = 3_600_000;
const MOST_BLOCKS = 2 * LIMITS.revisionFiles + LIMITS.revisionBytes / BLOCK_BYTES;
/** How many blocks the revisions whose indexes are held in memory may have together. */
const CACHED_BLOCKS = 200_000;

export interface StoredRevision {
  readonly revision: Revision;
  readonly hashes: ReadonlySet<string>;
  /** What the revision offers. It is `undefined` if the signer could not load the revision. */
  readonly offers: readonly Offer[] | undefined;
}

/** The revisions that a server holds: it takes them in, serves them, and collects what nothing needs. */
export class RevisionStore {
  /** The contents that were last found whole. */
  readonly whole = new Set<string>();
  readonly source: BlockSource;
  private readonly cache = new LRUCache<string, StoredRevision>({
    maxSize: CACHED_BLOCKS,
    sizeCalculation: ({ hashes }) => hashes.size,
  });
  /** The blocks that each upload has sent or counted on, by the upload's content. */
  private readonly uploads = new LRUCache<string, Set<string>>({
    max: LIMITS.uploads,
    ttl: UPLOAD_MS,
    updateAgeOnGet: true,
  });
  private readonly fetching = new Map<string, Promise<StoredRevision>>();
  private readonly mirror: ClusterMirror | undefined;

  constructor(
    readonly store: Blocks,
    objects: SharedObjects | undefined,
    /** Resolves when `tend` has run. */
    private readonly makeRoom: () => Promise<void>,
  ) {
    this.mirror = objects && new ClusterMirror(objects, store);
    this.source = async function* (hashes): AsyncGenerator<RevisionBlock> {
      for (const hash of hashes) yield (await store.read(hash)) ?? Promise.reject(new Error("a block is missing."));
    };
  }

  /** Returns the blocks among these that an upload must send. The others are kept until the upload is over. */
  async missing(content: string, hashes: readonly string[]): Promise<string[]> {
    this.lease(content, hashes);
    const missing: string[] = [];
    await inParallel(hashes, 8, async (hash) => (await this.store.read(hash)) || missing.push(hash));
    return missing;
  }

  /** Throws `Refused`. */
  async receive(content: string, body: Uint8Array): Promise<void> {
    const blocks: Pick<RevisionBlock, "hash" | "packed">[] = [];
    try {
      for await (const { hash, packed } of blocksIn(body)) {
        if (blocks.push({ hash, packed }) > 4 * BLOCKS_AT_ONCE)
          throw new Error("There are too many blocks in one request.");
        if (blocks.length % 8 === 0) await nextTurn();
      }
    } catch (error) {
      throw new Refused("BadRequest", messageOf(error));
    }
    this.lease(
      content,
      blocks.map(({ hash }) => hash),
    );
    await this.store.write(blocks).catch(async (error) => {
      // The upload is given up, since the part of it that has come would leave no room for the next upload either.
      this.uploads.delete(content);
      await this.makeRoom();
      throw error;
    });
  }

  /**
   * Checks that an upload is whole and shares it with the cluster. Then it runs `record`, which may refer to the
   * revision. Throws `Refused`.
   */
  async accept(content: string, record: () => Promise<void>): Promise<void> {
    const { revision, hashes } = await this.obtain(content).catch((error) => {
      throw new Refused(
        error instanceof UserError ? "BadRequest" : "Gone",
        `The server cannot use the revision ${shortHash(content)}: ${messageOf(error)}`,
      );
    });
    this.lease(content, hashes);
    await this.mirror?.stock([revision]).catch((error) => {
      throw new Refused(
        "Unavailable",
        `Cannot put the revision in NATS's object store. Is JetStream on, with room? (${messageOf(error)})`,
      );
    });
    await record();
    this.uploads.delete(content);
  }

  /**
   * Returns a revision once all its blocks are here, fetching them from the cluster if need be. Throws if it cannot.
   */
  async obtain(content: string): Promise<StoredRevision> {
    const cached = this.whole.has(content) && this.cache.get(content);
    if (cached) return cached;
    const running = this.fetching.get(content) ?? this.complete(content).finally(() => this.fetching.delete(content));
    this.fetching.set(content, running);
    return running;
  }

  /** Returns these blocks as the body of a reply. */
  serve(content: string, hashes: readonly string[]): ReadableStream<Uint8Array> {
    const queue = [...hashes];
    const read = async (): Promise<Uint8Array | undefined> => {
      const blocks = await Promise.all(queue.splice(0, 4).map((hash) => this.store.read(hash)));
      if (!blocks.includes(undefined))
        return blocks.length
          ? Buffer.concat((blocks as RevisionBlock[]).map(({ packed }) => framed(packed)))
          : undefined;
      this.whole.clear();
      throw new Error(`The server has lost a block of the revision ${shortHash(content)}.`);
    };
    return pullStream({ read, close: ignore });
  }

  /**
   * Makes sure that the revisions in use are whole, here and in the cluster, and removes the others. For each revision
   * that is not whole, it returns the reason under the revision's content.
   */
  async tend(inUse: () => ReadonlySet<string>, mayRemove: boolean): Promise<Map<string, string>> {
    const contents = inUse();
    const held: StoredRevision[] = [];
    const faults = new Map<string, string>();
    const kept = new Set<string>();
    for (const content of contents) {
      const stored = await this.obtain(content).catch((error) => void faults.set(content, messageOf(error)));
      if (stored) held.push(stored);
      for (const hash of (stored ?? (await this.read(content).catch(ignore)))?.hashes ?? [content]) kept.add(hash);
    }
    const unchanged = (): boolean =>
      mayRemove && inUse().isSubsetOf(contents) && !this.fetching.size && !backupUnderWay();
    for (const group of inGroups(
      this.store.hashes().filter((hash) => !kept.has(hash)),
      32,
    )) {
      if (!unchanged()) break;
      for (const content of this.whole.difference(contents)) this.whole.delete(content);
      const leases = [...this.uploads.values()];
      for (const hash of group) if (!leases.some((lease) => lease.has(hash))) this.store.remove(hash);
      await nextTurn();
    }
    try {
      const revisions = held.map(({ revision }) => revision);
      await this.mirror?.stock(revisions);
      if (!faults.size && unchanged()) await this.mirror?.clear(revisions);
    } catch (error) {
      log.debug(`Cannot tend the cluster's object store: ${messageOf(error)}`);
    }
    return faults;
  }

  private lease(content: string, hashes: Iterable<string>): void {
    const lease = this.uploads.get(content) ?? new Set<string>();
    this.uploads.set(content, lease);
    for (const hash of hashes) if (lease.size < MOST_BLOCKS) lease.add(hash);
  }

  private async complete(content: string): Promise<StoredRevision> {
    const isWhole = (stored: StoredRevision): boolean => stored.hashes.values().every((hash) => this.store.has(hash));
    let stored = await this.read(content).catch((error) =>
      error instanceof UserError ? Promise.reject(error) : undefined,
    );
    if (this.mirror && !(stored && isWhole(stored))) {
      await this.mirror.fetch(content, async () => (await this.read(content)).revision);
      stored = await this.read(content);
    }
    if (!stored || !isWhole(stored)) throw new Error("some of its blocks are missing.");
    this.cache.set(content, stored);
    this.whole.add(content);
    return stored;
  }

  private async read(content: string): Promise<StoredRevision> {
    const { store } = this;
    const revision = await readRevision(content, this.source);
    const block = revision.root.offers ? await store.read(revision.root.offers) : undefined;
    const offers =
      block && (await Promise.try(() => readOffers(parseJson(block.bytes.toString()))).catch(() => undefined));
    return { revision, hashes: hashesOf(revision), offers };
  }
}
