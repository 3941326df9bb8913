import type { KV, KvEntry } from "@nats-io/kv";
import { ignore, messageOf } from "../base/errors.ts";
import { isLater, type NameState, type Stamped } from "../base/names.ts";
import { Refused } from "../event/failure.ts";
import { versioned } from "../storage/versioned.ts";
import { escapeName } from "./subjects.ts";

const CONCURRENCY = 32;
/** The pause after a write that another server beat, so that the watch can bring what that server wrote. */
const CONFLICT_MS = 100;
/** How long a change is tried for. It is long enough for NATS to hold an election. */
const CHANGE_MS = 10_000;

/** One kind of state that the servers share. A state only ever grows, so any two merge. */
export interface SharedKind<State extends { readonly name: string }> {
  /** The prefix of this kind's keys in the bucket. */
  readonly prefix: string;
  /** Returns `undefined` for a value that is malformed. */
  parse(value: State): State | undefined;
  isAhead(ours: State, theirs: State): boolean;
  /** What to write over `theirs`. */
  merged(ours: State, theirs: State | undefined): State;
}

/** Where this server keeps the states of one kind. */
export interface LocalStore<State> {
  /** This must be awaited before a merge. */
  ready?(): Promise<void>;
  readonly listeners: { push(listener: (changed: readonly State[]) => void): unknown };
  get(name: string): State | undefined;
  all(): readonly State[];
  merge(states: readonly State[]): void;
}

export const NAMES: SharedKind<NameState> = {
  prefix: "name.",
  parse({ name, role, generation, granted }): NameState | undefined {
    const valid = typeof name === "string" && ["server", "client"].includes(role);
    return valid && [generation, granted].every(Number.isInteger) ? { name, role, generation, granted } : undefined;
  },
  isAhead: (ours, theirs) => ours.generation > theirs.generation || ours.granted > theirs.granted,
  merged: ({ name, role, generation, granted }, theirs) => ({
    name,
    role,
    generation: Math.max(generation, theirs?.generation ?? 0),
    granted: Math.max(granted, theirs?.granted ?? -1),
  }),
};

/** A kind of state in which the later of two values wins, such as labels. */
export function stampedKind(kind: string): SharedKind<Stamped> {
  return {
    prefix: `${kind}.`,
    parse: ({ name, value, stamp }) =>
      typeof name === "string" && (value === null || typeof value === "string") && Number.isSafeInteger(stamp)
        ? { name, value, stamp }
        : undefined,
    isAhead: isLater,
    merged: ({ name, value, stamp }) => ({ name, value, stamp }),
  };
}

export interface ReplicatorHooks {
  /** Called when a write was refused, which may mean that the bucket is no longer what it was. */
  refused(): void;
  failed(error: Error): void;
  /** The key, up to this revision, is of no use to any server. */
  discard(key: string, revision: number): void;
}

/**
 * Keeps one kind of state the same here and in the bucket. It merges what it reads, and writes each state in which this
 * server is ahead.
 */
export class Replicator<State extends { readonly name: string }> {
  /** What the bucket holds, by key. A key that was deleted or is malformed has no state. */
  private readonly published = new Map<string, { state: State | undefined; revision: number }>();
  private readonly unpublished = new Set<string>();
  private readonly unmerged: State[] = [];
  private bucket: KV | undefined;
  private pushing = false;
  /** Since when writes have been refused. */
  refusedSince: number | undefined;
  /** What NATS said about the last write that it refused. */
  refusal = "";

  constructor(
    readonly kind: SharedKind<State>,
    readonly store: LocalStore<State>,
    private readonly hooks: ReplicatorHooks,
  ) {
    store.listeners.push((changed) => this.follow(changed));
  }

  /** Starts writing to the bucket, once it has been read through. */
  open(bucket: KV): void {
    this.merge();
    this.bucket = bucket;
    this.offer(this.store.all());
  }

  close(): void {
    this.bucket = undefined;
    this.published.clear();
    this.unmerged.length = 0;
  }

  read(entry: KvEntry): void {
    const state = entry.operation === "PUT" ? this.parse(entry) : undefined;
    this.published.set(entry.key, { state, revision: entry.revision });
    if (!state) this.offer(this.bucket ? this.store.all() : []);
    else if (this.unmerged.push(state) === 1)
      setImmediate(() => void Promise.allSettled([this.store.ready?.()]).then(() => this.merge()));
  }

  /**
   * Replaces a state, starting from the bucket's version of it. If another server writes first, `decide` is asked
   * again. Throws `Refused`.
   */
  async change(name: string, decide: (state: State | undefined) => State | undefined): Promise<void> {
    const key = this.keyOf(name);
    const deadline = performance.now() + CHANGE_MS;
    let cause = "the bucket is not open";
    const note = (error: unknown): undefined => {
      cause = messageOf(error);
    };
    for (; performance.now() < deadline; await Bun.sleep(Math.random() * CONFLICT_MS)) {
      const { bucket } = this;
      const entry = await bucket?.get(key).catch(note);
      if (!bucket || entry === undefined) continue;
      if (entry) this.take(key, entry.operation === "PUT" ? this.parse(entry) : undefined, entry.revision);
      const state = decide(this.store.get(name));
      if (!state) return;
      const text = versioned(state);
      const revision = await bucket.put(key, text, { previousSeq: entry?.revision ?? 0 }).catch(note);
      if (revision) return this.take(key, state, revision);
    }
    throw new Refused(
      "Unavailable",
      `The servers cannot agree on a change. Is JetStream on, with a quorum? (${cause})`,
    );
  }

  /** Takes states that another server sent straight here. */
  async accept(states: readonly State[]): Promise<void> {
    await this.store.ready?.();
    this.store.merge(states.flatMap((state) => this.kind.parse(state) ?? []));
  }

  private take(key: string, state: State | undefined, revision: number): void {
    if (revision > (this.published.get(key)?.revision ?? 0)) this.published.set(key, { state, revision });
    const ours = state && this.store.get(state.name);
    if (state && (!ours || this.kind.isAhead(state, ours))) this.store.merge([state]);
  }

  private parse(entry: KvEntry): State | undefined {
    try {
      return this.kind.parse(entry.json());
    } catch {
      return undefined;
    }
  }

  private keyOf(name: string): string {
    return this.kind.prefix + escapeName(name);
  }

  private isNews(state: State): boolean {
    const theirs = this.published.get(this.keyOf(state.name))?.state;
    return !theirs || this.kind.isAhead(state, theirs);
  }

  private merge(): void {
    const states = this.unmerged.splice(0);
    if (!states.length) return;
    try {
      this.store.merge(states);
      this.follow(states);
    } catch (error) {
      this.hooks.failed(new Error(`cannot write the ledger: ${messageOf(error)}`));
    }
  }

  /** Offers what the store has under these names, and discards what it has dropped or would not take. */
  private follow(states: readonly State[]): void {
    for (const { name } of states) {
      const key = this.keyOf(name);
      const theirs = this.store.get(name) ? undefined : this.published.get(key);
      if (theirs && !this.unmerged.some((each) => each.name === name) && this.published.delete(key))
        this.hooks.discard(key, theirs.revision);
    }
    this.offer(states.flatMap(({ name }) => this.store.get(name) ?? []));
  }

  private offer(states: readonly State[]): void {
    for (const state of states) if (this.isNews(state)) this.unpublished.add(state.name);
    if (!this.pushing) void this.push();
  }

  private async push(): Promise<void> {
    this.pushing = true;
    while (this.bucket && this.unpublished.size) {
      const { bucket } = this;
      const names = [...this.unpublished.values().take(CONCURRENCY)];
      const failed = (await Promise.all(names.map((name) => this.publish(bucket, name)))).flat();
      for (const name of failed) this.unpublished.add(name);
      this.refusedSince = failed.length ? (this.refusedSince ?? performance.now()) : undefined;
      if (!failed.length) continue;
      await Bun.sleep(CONFLICT_MS);
      this.hooks.refused();
    }
    this.pushing = false;
  }

  /** Writes only over the revision that it has merged, so that no server can undo another's revocation. */
  private async publish(bucket: KV, name: string): Promise<string[]> {
    this.unpublished.delete(name);
    const key = this.keyOf(name);
    const ours = this.store.get(name);
    if (!ours || !this.isNews(ours)) return [];
    const theirs = this.published.get(key);
    const state = this.kind.merged(ours, theirs?.state);
    try {
      const revision = await bucket.put(key, versioned(state), {
        previousSeq: theirs?.revision ?? 0,
      });
      if (bucket === this.bucket && revision > (this.published.get(key)?.revision ?? 0))
        this.published.set(key, { state, revision });
      return [];
    } catch (error) {
      this.refusal = messageOf(error);
      await this.readAgain(bucket, key).catch(ignore);
      return [name];
    }
  }

  /**
   * Reads a key from the bucket again. A watch hears nothing of a purge, so the revision that it last brought may be
   * gone.
   */
  private async readAgain(bucket: KV, key: string): Promise<void> {
    const known = this.published.get(key);
    const entry = await bucket.get(key);
    if (bucket !== this.bucket || known !== this.published.get(key)) return;
    if (entry) this.read(entry);
    else this.published.delete(key);
  }
}
