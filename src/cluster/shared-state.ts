import { type KV, type KvEntry, Kvm } from "@nats-io/kv";
import type { NatsConnection } from "@nats-io/transport-node";
import { ignore, messageOf } from "../base/errors.ts";
import type { NameState } from "../base/names.ts";
import { within } from "../base/wait.ts";
import { log } from "../telemetry/log.ts";
import { LEAVE_MS } from "./connect.ts";
import { escapeName } from "./subjects.ts";

const VERSION = 1;
const PRESENCE_MS = 5000;
/** A server that stopped without leaving is reported as not answering for this long. */
const FORGET_SERVER_MS = 3_600_000;
const PUSH_CONCURRENCY = 32;
const REQUEST_MS = 3000;
/** Between attempts to open the bucket. NATS does not announce that an election is over. */
const REOPEN_MS = 300;
/** After a write that another server beat, for the watch to bring what that one wrote. */
const CONFLICT_MS = 100;

/** The server's ledger, as the cluster sees it. */
export interface SharedLedger {
  readonly listeners: { push(listener: (changed: readonly NameState[]) => void): unknown };
  get(name: string): NameState | undefined;
  all(): readonly NameState[];
  merge(states: readonly NameState[]): void;
}

interface Published extends NameState {
  readonly revision: number;
}

function isAhead(ours: NameState, theirs: NameState | undefined): boolean {
  return !theirs || ours.generation > theirs.generation || ours.granted > theirs.granted;
}

function nameStateOf(entry: KvEntry): NameState | undefined {
  try {
    const { name, role, generation, granted } = entry.json<NameState>();
    const valid =
      typeof name === "string" &&
      ["server", "client"].includes(role) &&
      Number.isInteger(generation) &&
      Number.isInteger(granted);
    return valid ? { name, role, generation, granted } : undefined;
  } catch {
    return undefined;
  }
}

/**
 * What the servers share through JetStream key-value: who they are, and the ledger's names and revocations.
 * States only ever grow, so each server merges what it reads and writes back whatever it has more of.
 */
export class SharedState {
  /** The other servers' ids, each with NATS's time of its last sign of life. */
  readonly servers = new Map<string, number>();
  /** The bucket has been read through at least once. */
  known = false;
  private readonly published = new Map<string, Published>();
  private readonly unpublished = new Set<string>();
  private readonly unmerged: NameState[] = [];
  private bucket: KV | undefined;
  private pushing = false;
  private stopped = false;
  private interrupt: (error: Error) => void = ignore;
  private echoed: (revision: number) => void = ignore;

  constructor(
    private readonly nats: NatsConnection,
    private readonly name: string,
    private readonly id: string,
    private readonly ledger: SharedLedger,
  ) {
    ledger.listeners.push((changed) => this.offer(changed));
    void this.run();
  }

  /** A watch may not survive the move to another NATS server. */
  restart(): void {
    this.interrupt(new Error("NATS reconnected"));
  }

  async leave(): Promise<void> {
    const { bucket } = this;
    this.stopped = true;
    this.restart();
    if (bucket) await within(LEAVE_MS, bucket.delete(`server.${escapeName(this.id)}`), "").catch(ignore);
  }

  private async run(): Promise<void> {
    for (let failures = 0; !this.stopped; failures++) {
      const started = performance.now();
      await this.follow().catch((error) => {
        if (performance.now() - started > 3 * PRESENCE_MS) failures = 0;
        // The first failures are usually an election in progress.
        if (failures % 100 === 3)
          log.warn(`Names and revocations are not being shared. Is JetStream on, with a quorum? (${messageOf(error)})`);
      });
      await Bun.sleep(REOPEN_MS);
    }
  }

  private async openBucket(): Promise<KV> {
    const manager = new Kvm(this.nats);
    const create = (replicas: number): Promise<KV> =>
      manager.create(this.name, { history: 1, replicas, timeout: REQUEST_MS });
    if (!this.nats.info?.cluster) return create(1);
    return create(3).catch((error) =>
      /insufficient|no suitable peers/.test(messageOf(error)) && this.nats.info?.connect_urls?.length === 2
        ? create(2)
        : Promise.reject(error),
    );
  }

  /** Follows the bucket until something fails. Reading back its own presence proves that the watch is alive and current. */
  private async follow(): Promise<void> {
    const interrupted = Promise.withResolvers<never>();
    this.interrupt = interrupted.reject;
    const guarded = <Result>(work: Promise<Result>, ms = REQUEST_MS): Promise<Result> =>
      Promise.race([within(ms, work, "timeout"), interrupted.promise]);
    const bucket = await guarded(this.openBucket());
    const watch = await guarded(bucket.watch());
    let reached = 0;
    this.published.clear();
    void (async () => {
      for await (const entry of watch) {
        this.read(entry, bucket);
        reached = entry.revision;
        this.echoed(reached);
      }
    })().catch(interrupted.reject);
    try {
      while (!this.stopped) {
        const revision = await guarded(
          bucket.put(`server.${escapeName(this.id)}`, JSON.stringify({ version: VERSION, id: this.id })),
        );
        while (reached < revision) {
          await guarded(
            new Promise((resolve) => {
              this.echoed = resolve;
            }),
          );
        }
        this.merge();
        this.known = true;
        const resumed = !this.bucket;
        this.bucket = bucket;
        this.offer(resumed ? this.ledger.all() : []);
        await guarded(Bun.sleep(PRESENCE_MS), 2 * PRESENCE_MS);
      }
    } finally {
      this.bucket = undefined;
      watch.stop();
    }
  }

  private read(entry: KvEntry, bucket: KV): void {
    if (entry.key.startsWith("server.")) {
      this.readPresence(entry, bucket);
      return;
    }
    const state = entry.operation === "PUT" ? nameStateOf(entry) : undefined;
    if (!state) return;
    this.published.set(state.name, { ...state, revision: entry.revision });
    if (this.unmerged.push(state) === 1) setImmediate(() => this.merge());
  }

  private readPresence(entry: KvEntry, bucket: KV): void {
    const id = entry.key
      .slice("server.".length)
      .replace(/_([\da-f]{4})/g, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)));
    const time = entry.created.getTime();
    if (entry.operation !== "PUT") this.servers.delete(id);
    else if (id !== this.id) this.servers.set(id, time);
    else
      for (const [other, seen] of this.servers)
        if (time - seen > FORGET_SERVER_MS && this.bucket) bucket.purge(`server.${escapeName(other)}`).catch(ignore);
  }

  private merge(): void {
    const states = this.unmerged.splice(0);
    if (!states.length || this.stopped) return;
    try {
      this.ledger.merge(states);
      this.offer(states.flatMap(({ name }) => this.ledger.get(name) ?? []));
    } catch (error) {
      this.interrupt(new Error(`cannot write the ledger: ${messageOf(error)}`));
    }
  }

  private offer(states: readonly NameState[]): void {
    for (const state of states) if (isAhead(state, this.published.get(state.name))) this.unpublished.add(state.name);
    if (!this.pushing) void this.push();
  }

  private async push(): Promise<void> {
    this.pushing = true;
    while (this.bucket && this.unpublished.size) {
      const { bucket } = this;
      const names = [...this.unpublished.values().take(PUSH_CONCURRENCY)];
      const failed = (await Promise.all(names.map((name) => this.publish(bucket, name)))).flat();
      for (const name of failed) this.unpublished.add(name);
      if (failed.length) await Bun.sleep(CONFLICT_MS);
    }
    this.pushing = false;
  }

  /** Writes only over the revision that it has merged, so that no server can undo another's revocation. */
  private async publish(bucket: KV, name: string): Promise<string[]> {
    this.unpublished.delete(name);
    const ours = this.ledger.get(name);
    const theirs = this.published.get(name);
    if (!ours || !isAhead(ours, theirs)) return [];
    const state = {
      name,
      role: ours.role,
      generation: Math.max(ours.generation, theirs?.generation ?? 0),
      granted: Math.max(ours.granted, theirs?.granted ?? -1),
    };
    const [key, value] = [`name.${escapeName(name)}`, JSON.stringify({ version: VERSION, ...state })];
    try {
      const revision = await (theirs ? bucket.update(key, value, theirs.revision) : bucket.create(key, value));
      if (revision > (this.published.get(name)?.revision ?? 0)) this.published.set(name, { ...state, revision });
      return [];
    } catch {
      return [name];
    }
  }
}
