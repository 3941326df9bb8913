import { jetstreamManager } from "@nats-io/jetstream";
import { type KV, type KvEntry, Kvm } from "@nats-io/kv";
import { ignore, messageOf } from "../base/errors.ts";
import { inParallel, Wakeup, within } from "../base/wait.ts";
import { versioned } from "../storage/versioned.ts";
import { clearFault, setFault } from "../telemetry/faults.ts";
import { LEAVE_MS, REQUEST_MS } from "./connect.ts";
import type { NatsLink } from "./nats-link.ts";
import { createStream, tendStream } from "./replicas.ts";
import { type LocalStore, Replicator, type SharedKind } from "./replicator.ts";
import { escapeName } from "./subjects.ts";

const PRESENCE_MS = 2000;
/** A server that stopped without leaving is reported as not answering for this long. */
const FORGET_SERVER_MS = 3_600_000;
/**
 * The pause between attempts to open the bucket. It has to poll, since NATS does not announce that an election is over.
 */
const REOPEN_MS = 300;
/** Trouble that is over within this time is usually an election. */
const PATIENCE_MS = 3000;
const TURN_MS = 100;
/**
 * How long a discarded key stays in the bucket. By then the other servers have dropped it too, and do not take its
 * removal for a loss.
 */
const DISCARD_MS = 5000;
const MOST_DISCARDED = 100_000;
const FAULT = "the bucket";

/** What the servers share through JetStream key-value: who they are, and the names, labels and tokens. */
export class SharedState {
  /** The other servers' ids, each with NATS's time of its last sign of life. */
  readonly servers = new Map<string, number>();
  /** The bucket has been read through at least once. */
  known = false;
  /** Whether the bucket is being read and written now. */
  working = false;
  readonly replicators: Replicator<{ name: string }>[] = [];
  /** The keys that the bucket should have. */
  private keys = new Set<string>();
  private readonly discarded = new Map<string, { revision: number; at: number }>();
  private purging = false;
  private bucket: KV | undefined;
  private stopped = false;
  private troubledSince: number | undefined;
  private interrupt: (error: Error) => void = ignore;
  private readonly refused = new Wakeup();

  constructor(
    private readonly link: NatsLink,
    private readonly name: string,
    private readonly id: string,
  ) {}

  share<State extends { name: string }>(kind: SharedKind<State>, store: LocalStore<State>): void {
    const replicator = new Replicator(kind, store, {
      refused: () => this.refused.wake(),
      failed: (error) => this.interrupt(error),
      discard: (key, revision) => {
        this.keys.delete(key);
        if (this.discarded.size < MOST_DISCARDED) this.discarded.set(key, { revision, at: performance.now() });
      },
    });
    this.replicators.push(replicator as never);
  }

  /**
   * How long to let the other servers go first in making a stream. NATS 2.9 can leave a stream unusable if two make it
   * at the same moment.
   */
  get turnMs(): number {
    return TURN_MS * Math.min([...this.servers.keys()].filter((other) => other < this.id).length, 10);
  }

  /** Opens the bucket again, since a watch may not survive the move to another NATS node. */
  restart(): void {
    this.interrupt(new Error("the connection to NATS changed"));
  }

  async leave(): Promise<void> {
    const { bucket } = this;
    this.stopped = true;
    this.restart();
    if (bucket) await within(LEAVE_MS, bucket.delete(`server.${escapeName(this.id)}`), "").catch(ignore);
  }

  async run(): Promise<void> {
    while (!this.stopped) {
      if (this.link.up) await this.follow().catch((error) => this.troubled(messageOf(error)));
      await Bun.sleep(this.link.up ? REOPEN_MS + this.turnMs : 10);
    }
  }

  private troubled(cause: string, since = performance.now()): void {
    this.working = false;
    this.troubledSince ??= since;
    if (this.link.up && !this.stopped && performance.now() - this.troubledSince > PATIENCE_MS)
      setFault(
        FAULT,
        `This server can neither spread nor hear revocations. Is JetStream on, with a quorum and with room? (${cause})`,
      );
  }

  /** Follows the bucket until something fails. Reading back its own presence proves that the watch is alive and current. */
  private async follow(): Promise<void> {
    const { nats } = this.link;
    let interruption: Error | undefined;
    const guarded = <Result>(work: Promise<Result>, ms = REQUEST_MS): Promise<Result> =>
      new Promise((resolve, reject) => {
        this.interrupt = (error): void => {
          interruption = error;
          reject(error);
        };
        if (interruption) reject(interruption);
        within(ms, work, "timeout").then(resolve, reject);
      });
    const bucket = await guarded(
      createStream(nats, "bucket", (plan) =>
        new Kvm(nats).create(this.name, { ...plan, history: 1, timeout: REQUEST_MS }),
      ),
    );
    const watch = await guarded(bucket.watch());
    const keys = new Set<string>();
    this.keys = keys;
    const echoed = new Wakeup();
    let reached = 0;
    let following = true;
    void (async () => {
      for await (const entry of watch) {
        if (!following) return;
        keys.add(entry.key);
        this.read(entry);
        reached = entry.revision;
        echoed.wake();
      }
    })().catch((error) => following && this.interrupt(error));
    try {
      // A watch hears nothing of a purge or a restore. This loop notices either, because this server's last presence is
      // then gone, or the bucket has fewer keys.
      for (let revision: number | undefined; !this.stopped; ) {
        const presence = versioned({ id: this.id });
        revision = await guarded(bucket.put(`server.${escapeName(this.id)}`, presence, { previousSeq: revision }));
        while (reached < revision) await guarded(echoed.wait());
        if (!this.bucket) for (const replicator of this.replicators) replicator.open(bucket);
        this.bucket = bucket;
        this.known = true;
        if (keys.size > (await guarded(tendStream(nats, `KV_${this.name}`))))
          throw new Error("the bucket has lost keys");
        this.judge();
        void this.purge();
        await guarded(this.refused.wait(PRESENCE_MS), 2 * PRESENCE_MS);
      }
    } finally {
      following = false;
      this.bucket = undefined;
      for (const replicator of this.replicators) replicator.close();
      watch.stop();
    }
  }

  /**
   * Purges discarded keys from the stream itself, since a key that is merely deleted leaves a marker for good. A key
   * that could not be purged is found again when the bucket is next opened.
   */
  private async purge(): Promise<void> {
    const due = [...this.discarded].filter(([, { at }]) => performance.now() - at > DISCARD_MS);
    if (this.purging || !due.length) return;
    this.purging = true;
    await inParallel(due, 8, async ([key, entry]) => {
      if (this.discarded.get(key) === entry) this.discarded.delete(key);
      const { streams } = await jetstreamManager(this.link.nats, { checkAPI: false, timeout: REQUEST_MS });
      await streams.purge(`KV_${this.name}`, { filter: `$KV.${this.name}.${key}`, seq: entry.revision + 1 });
    }).catch(ignore);
    this.purging = false;
  }

  private judge(): void {
    const stuck = this.replicators.find(({ refusedSince }) => refusedSince !== undefined);
    if (stuck) {
      this.troubled(`the bucket refuses a write: ${stuck.refusal}`, stuck.refusedSince);
      return;
    }
    this.working = true;
    this.troubledSince = undefined;
    clearFault(FAULT, "Revocations are shared again");
  }

  private read(entry: KvEntry): void {
    if (entry.key.startsWith("server.")) this.readPresence(entry);
    else this.replicators.find(({ kind }) => entry.key.startsWith(kind.prefix))?.read(entry);
  }

  private readPresence(entry: KvEntry): void {
    const id = entry.key
      .slice("server.".length)
      .replace(/_([\da-f]{4})/g, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)));
    const time = entry.created.getTime();
    if (entry.operation !== "PUT") this.servers.delete(id);
    else if (id !== this.id) this.servers.set(id, time);
    else
      for (const [other, seen] of this.servers)
        if (time - seen > FORGET_SERVER_MS) this.bucket?.purge(`server.${escapeName(other)}`).catch(ignore);
  }
}
