import { messageOf } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import type { Peer } from "../base/names.ts";
import { discard } from "../event/body.ts";
import { type BufferBudget, ownerOf } from "../event/buffer-budget.ts";
import { RUN_PATH } from "../event/deployed-code.ts";
import { ended, Refused, refusal } from "../event/failure.ts";
import { Lifetime } from "../event/lifetime.ts";
import type { PipeEvent, Reply, Route } from "../event/types.ts";
import { readWhole, TooLargeError } from "../event/whole-body.ts";
import { FULL_DISK_MS, Journal } from "../storage/journal.ts";
import { limited } from "../telemetry/log.ts";
import { buffered, fromStored, isHandlerDeath, type StoredReply, toStored } from "./stored-reply.ts";
import { Turns } from "./turns.ts";

export const INBOX_MIGRATIONS = [
  `CREATE TABLE receipts (sender TEXT NOT NULL, id TEXT NOT NULL, until INTEGER NOT NULL, bytes INTEGER NOT NULL, reply TEXT NOT NULL, body BLOB, UNIQUE (sender, id));
   CREATE INDEX receipts_until ON receipts (until);`,
];

const SWEEP_MS = 10_000;
const ROW_BYTES = 256;
/** How many deferred events of one sender may run, or wait for the disk, at once. Its outbox has a window for each target. */
const RUNS_PER_SENDER = 256 + LIMITS.windowEvents;
const logTrouble = limited("warn", "inbox failures");

type Charge = { sender: string; bytes: number };

interface Run {
  readonly lifetime: Lifetime;
  readonly reply: Promise<Reply>;
}

/** In a cluster: what the servers agree on before one of them runs an event. */
export interface SharedRecord {
  /**
   * Returns the reply if the event has run on another server. Otherwise this server may run it, and gets a function
   * with which to report how the run ended. Throws `Refused`.
   */
  claim(sender: string, id: string, lifetime: Lifetime): Promise<Reply | ((reply: Reply) => Promise<void>)>;
}

function keyOf(sender: string, id: string): string {
  return `${sender} ${id}`;
}

/** The receiver's record of deferred events, which makes a redelivery harmless. */
export class Inbox {
  private readonly runs = new Map<string, Map<string, Run>>();
  /** The runs whose handler has been started here. */
  private readonly claimed = new WeakSet<Lifetime>();
  private readonly bytesBySender = new Map<string, number>();
  private readonly sweeper: Timer;
  private readonly turns: Turns;

  private constructor(
    readonly journal: Journal,
    private readonly quota: number,
    private readonly buffers: BufferBudget,
    private readonly shared: SharedRecord | undefined,
  ) {
    this.turns = new Turns(journal);
    const sums = journal.all<Charge>("SELECT sender, sum(bytes) AS bytes FROM receipts GROUP BY sender");
    for (const { sender, bytes } of sums) this.charge(sender, bytes);
    this.sweeper = setInterval(
      () => void this.sweep().catch((error) => logTrouble(messageOf(error))),
      SWEEP_MS,
    ).unref();
  }

  static async open(
    path: string,
    quota: number,
    buffers: BufferBudget,
    shared: SharedRecord | undefined,
  ): Promise<Inbox> {
    return new Inbox(
      await Journal.open(path, "the record of deferred events", INBOX_MIGRATIONS),
      quota,
      buffers,
      shared,
    );
  }

  get idle(): boolean {
    return this.runs.size === 0 && this.journal.idle;
  }

  /** Answers with the recorded reply, or that of the run in progress, or runs `route`. Throws `Refused`. */
  async receive(event: PipeEvent, from: Peer, route: Route): Promise<Reply> {
    // The body is read whole before the handler starts, so that a pipe that fails cannot fail the run.
    const { maxBody } = this.buffers;
    const share = { buffers: this.buffers, owner: ownerOf(from) };
    const whole = await readWhole(event, maxBody, event.lifetime, { share }).catch((error) => {
      if (error instanceof Refused) throw error;
      if (!(error instanceof TooLargeError)) throw new Refused("PipeLost", messageOf(error));
      throw new Refused("TooLarge", `A deferred event's body is over the receiver's --max-body (${maxBody} bytes).`);
    });
    // The servers of a cluster are one sender, since a redelivery may come through any of them.
    const sender = from.role === "server" ? "" : from.name;
    const { after } = event.plan.record ?? {};
    const hasTurn =
      !after || !!this.receipt(sender, after) || (await this.turns.after(keyOf(sender, after), event.lifetime));
    const running = this.runs.get(sender)?.get(event.id);
    const stored = running ? null : this.receipt(sender, event.id);
    if (stored) return fromStored(stored);
    if (!running && (!hasTurn || (after && event.lifetime.ending))) {
      this.turns.pass(keyOf(sender, event.id), false);
      throw new Refused("Busy", "The event before it in its window has not finished.");
    }
    if (running) event.lifetime.extend(running.lifetime.remainingMs + 1000);
    const { reply } = running ?? this.start({ ...event, body: whole.bytes }, sender, route);
    if (!running && whole.reservation) void reply.finally(whole.reservation.retain().release);
    const gone = new Promise<Reply>((resolve) => event.lifetime.onEnd(() => resolve(ended(event.lifetime, "unknown"))));
    return Promise.race([reply, gone]);
  }

  hasRun(sender: string, id: string): boolean {
    const run = this.runs.get(sender)?.get(id);
    return run ? this.claimed.has(run.lifetime) : this.receipt(sender, id) !== null;
  }

  /** Returns an event's reply for another server, to which the same event was delivered again. */
  async replyOf(sender: string, id: string, lifetime: Lifetime): Promise<Reply | undefined> {
    const run = this.runs.get(sender)?.get(id);
    if (run) lifetime.extend(run.lifetime.remainingMs + 1000);
    const stored = run ? null : this.receipt(sender, id);
    return stored ? fromStored(stored) : run?.reply;
  }

  stop(): void {
    clearInterval(this.sweeper);
  }

  private receipt(sender: string, id: string): StoredReply | null {
    const sql = "SELECT reply, body FROM receipts WHERE sender = ? AND id = ?";
    return this.journal.database.query<StoredReply, [string, string]>(sql).get(sender, id);
  }

  private start(event: PipeEvent, sender: string, route: Route): Run {
    const runs = this.runs.get(sender) ?? new Map<string, Run>();
    if (runs.size >= RUNS_PER_SENDER)
      throw new Refused("Busy", "Too many of this sender's deferred events are running.");
    // A script from a server skips the check for room. A host has its own record of scripts, and this script may be
    // coming to make room.
    if (event.path !== RUN_PATH || sender) this.checkRoom(sender);
    // The run has a lifetime of its own, and outlives the pipe that brought it.
    const lifetime = new Lifetime(event.lifetime.timeoutMs, event.lifetime.firm);
    lifetime.onExtend = (ms): void => event.lifetime.extend(ms);
    const run = { lifetime, reply: this.run({ ...event, lifetime }, sender, route) };
    this.runs.set(sender, runs.set(event.id, run));
    return run;
  }

  /**
   * Checks that a reply could be recorded. It does so before the handler runs, since a reply that cannot be recorded is
   * held in memory. Throws `Refused`.
   */
  private checkRoom(sender: string): void {
    const { quota } = this;
    // One client may fill a quarter, so that it cannot keep the others' events out.
    if (
      this.journal.usedBytes() > Math.max(quota, 1024 * 1024) ||
      (sender && (this.bytesBySender.get(sender) ?? 0) > quota / 4)
    ) {
      logTrouble("Deferred events must wait, because the record of replies has reached --outbox-quota", {
        from: sender || "server",
      });
      throw new Refused("InsufficientStorage", "The receiver's record of replies is full.");
    }
    this.journal.checkRoom(0);
  }

  private async run(event: PipeEvent, sender: string, route: Route): Promise<Reply> {
    const { id, lifetime, plan } = event;
    const key = keyOf(sender, id);
    const claim = await this.shared
      ?.claim(sender, id, lifetime)
      .catch((error) => refusal("Unavailable", messageOf(error)));
    const ours = typeof claim !== "object";
    if (ours) this.claimed.add(lifetime);
    const answer = ours ? await route(event) : claim;
    const reply = await buffered(answer, this.buffers, lifetime).catch((error) => {
      discard(answer.body);
      return lifetime.ending
        ? ended(lifetime, "unknown")
        : refusal("BadGateway", `The reply was cut short: ${messageOf(error)}`, "unknown");
    });
    lifetime.end("done");
    const forget = (): void => {
      this.runs.get(sender)?.delete(id);
      if (!this.runs.get(sender)?.size) this.runs.delete(sender);
    };
    // Nothing is recorded if no handler ran here, or if the handler's process crashed, which is treated like a crash of
    // the whole node. The event may then come again.
    if (reply.delivery === "not-sent" || isHandlerDeath(reply) || !ours) {
      forget();
      this.turns.pass(key, !ours && !!reply.recorded);
      return reply;
    }
    const stored = toStored(reply);
    const bytes = ROW_BYTES + stored.reply.length + (stored.body?.length ?? 0);
    const until = Date.now() + Math.min(plan.record?.seconds ?? 0, 2 * LIMITS.deferSeconds) * 1000;
    const insert = this.journal.database.query("INSERT OR IGNORE INTO receipts VALUES (?, ?, ?, ?, ?, ?)");
    const write = async (): Promise<void> => {
      // The next event starts once this one's record would outlive the process. Only the reply waits for the sync.
      const isInWindow = this.turns.isAwaited(key) || !!plan.record?.after;
      await this.journal.write(() => insert.run(sender, id, until, bytes, stored.reply, stored.body), !isInWindow);
      const isLast = !this.turns.isAwaited(key);
      this.turns.pass(key, true);
      if (isInWindow) await this.turns.synced(isLast);
    };
    const record = (): Promise<void> =>
      write().then(
        () => {
          this.charge(sender, bytes);
          forget();
        },
        () => {
          // Until the disk takes the record, the run stays in memory and answers redeliveries from there.
          setTimeout(record, FULL_DISK_MS).unref();
        },
      );
    await Promise.all([record(), claim?.(reply)]);
    return { ...reply, recorded: true };
  }

  private charge(sender: string, bytes: number): void {
    const sum = (this.bytesBySender.get(sender) ?? 0) + bytes;
    if (sum > 0) this.bytesBySender.set(sender, sum);
    else this.bytesBySender.delete(sender);
  }

  private async sweep(): Promise<void> {
    const old = "SELECT rowid FROM receipts WHERE until < ? LIMIT";
    if (!this.journal.all(`${old} 1`, Date.now()).length) return;
    const sql = `DELETE FROM receipts WHERE rowid IN (${old} 20000) RETURNING sender, bytes`;
    const purged = await this.journal.write(() => this.journal.all<Charge>(sql, Date.now()), false);
    for (const { sender, bytes } of purged) this.charge(sender, -bytes);
  }
}
