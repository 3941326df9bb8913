import { existsSync } from "node:fs";
import { join } from "node:path";
import { isVisibleTo } from "../access/view.ts";
import { parseJson } from "../base/content.ts";
import { ignore, kindOf, messageOf, UserError } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import type { Peer } from "../base/names.ts";
import type { Settings } from "../config/table.ts";
import { textOf } from "../event/body.ts";
import type { BufferBudget } from "../event/buffer-budget.ts";
import { FRONT, holderOf } from "../event/callers.ts";
import { RUN_PATH } from "../event/deployed-code.ts";
import { Refused, refusal } from "../event/failure.ts";
import { caught, question } from "../event/route-table.ts";
import type { Caller, Route, TokenRef } from "../event/types.ts";
import { collect } from "../event/whole-body.ts";
import type { Audit } from "../telemetry/audit-entry.ts";
import { clearFault, setFault } from "../telemetry/faults.ts";
import type { Destinations } from "./courier.ts";
import type { Inbox, SharedRecord } from "./inbox.ts";
import { Losses } from "./losses.ts";
import type { Outbox } from "./outbox.ts";

const RETRY_MS = 2000;

const noRecord: Route = async () => refusal("Gone", "The event has no recorded reply here.");

/** A database that opens on first use. After a failure the opening is tried again, but not for every call. */
class Lazy<Value> {
  value: Value | undefined;
  fault = "";
  private opening: Promise<Value> | undefined;
  private retired = false;

  constructor(
    readonly path: string,
    private readonly open: (path: string) => Promise<Value>,
  ) {}

  /** Throws `Refused`. */
  get(): Promise<Value> {
    if (this.retired) return Promise.reject(new Refused("Unavailable", "The node is stopping."));
    this.opening ??= this.open(this.path).then(
      (value) => {
        this.value = value;
        this.fault = "";
        clearFault(this.path, "Deferred delivery is on again");
        return value;
      },
      (error) => {
        setFault(this.path, `Deferred delivery is off, and direct calls go on. ${messageOf(error)}`, "error");
        this.fault = messageOf(error);
        setTimeout(() => this.reset(error instanceof UserError && error.retry), RETRY_MS).unref();
        throw new Refused(
          kindOf(error) === "disk-full" ? "InsufficientStorage" : "Unavailable",
          `Deferred delivery is off. ${this.fault}`,
        );
      },
    );
    return this.opening;
  }

  /** Opens the database only if an earlier run created it. */
  async existing(): Promise<Value | undefined> {
    return this.value ?? (existsSync(this.path) ? this.get() : undefined);
  }

  /**
   * Returns the database, if it is open, for the caller to close. From now on a call that needs it is refused, as may
   * happen on a connection that is still open.
   */
  retire(): Value | undefined {
    const { value } = this;
    this.value = undefined;
    this.retired = true;
    return value;
  }

  private reset(retry: boolean): void {
    this.opening = undefined;
    // A disk may have room again, and the process that this one replaces may still have been draining.
    if (retry) this.get().catch(ignore);
  }
}

/** Deferred delivery as wrappers around a node's routes. Until it is used, it loads no code and touches no disk. */
export class Deferred {
  readonly losses: Losses;
  private readonly outbox: Lazy<Outbox>;
  private readonly inbox: Lazy<Inbox>;

  /** `direct` is the route that the node's calls take when they are not deferred. */
  constructor(
    settings: Settings,
    buffers: BufferBudget,
    private readonly direct: Route,
    destinations: Destinations,
    shared?: SharedRecord,
    audit: Audit = ignore,
  ) {
    const { dir, role } = settings;
    this.losses = new Losses(settings);
    this.outbox = new Lazy(join(dir, `outbox.${role}.db`), async (path) =>
      (await import("./outbox.ts")).Outbox.open(path, direct, destinations, settings, buffers, audit, this.losses),
    );
    this.inbox = new Lazy(join(dir, `inbox.${role}.db`), async (path) =>
      (await import("./inbox.ts")).Inbox.open(path, settings.outboxQuota, buffers, shared),
    );
  }

  get idle(): boolean {
    return (this.outbox.value?.idle ?? true) && (this.inbox.value?.idle ?? true);
  }

  get figures(): { depth: number; oldestSeconds: number; fault: string } {
    const store = this.outbox.value?.store;
    const oldest = store?.oldestAccepted();
    return {
      depth: store?.depth ?? 0,
      oldestSeconds: oldest === undefined ? 0 : (Date.now() - oldest) / 1000,
      fault: this.outbox.fault || this.inbox.fault,
    };
  }

  /** Resumes what an earlier run left queued. */
  async start(): Promise<void> {
    await this.outbox.existing().catch(ignore);
    if (this.losses.canTell()) void this.losses.tell();
  }

  /**
   * The route for the front. An event goes into the outbox if its caller asked for that, and is otherwise sent
   * directly.
   */
  readonly send: Route = (event) => (event.plan.deferSeconds === undefined ? this.direct(event) : this.accept(event));

  private readonly accept: Route = caught(async (event) => (await this.outbox.get()).accept(event));

  /**
   * Wraps the route for a pipe's incoming events, so that an event from the peer's outbox runs once, however often it
   * arrives.
   */
  receiving(peer: Peer, direct: Route): Route {
    return (event) => {
      if (!event.plan.record) return direct(event);
      const route = event.plan.record.replayOnly ? noRecord : direct;
      return caught(async () => {
        // A script runs even if the inbox cannot be opened. A host has its own record of scripts, and this script may
        // be coming to mend that very database.
        const inbox = await (event.path === RUN_PATH ? this.inbox.get().catch(ignore) : this.inbox.get());
        return inbox ? inbox.receive(event, event.caller.peer ?? peer, route) : direct(event);
      })(event);
    };
  }

  /** Resolves with `undefined` if no event has ever been deferred here. Throws `Refused`. */
  existingOutbox(): Promise<Outbox | undefined> {
    return this.outbox.existing();
  }

  /** The bodies of the unfinished events that are posted to this path. Throws `Refused`. */
  async queuedBodies(path: string): Promise<Uint8Array[]> {
    return (await this.outbox.existing())?.store.queuedBodies(`POST ${path}`) ?? [];
  }

  /** What the other servers of a cluster ask about this one's events. */
  questionsFromServers(): Record<string, Route> {
    type Key = [sender: string, id: string];
    return {
      "has-event": question<string>((id) => this.has(id, FRONT)),
      "owns-event": question<[string, TokenRef]>(([id, token]) => this.has(id, holderOf(token))),
      "has-run": question<Key>(async (key) => (await this.inbox.existing())?.hasRun(...key) ?? false),
      run: async ({ body, lifetime }) => {
        const key = parseJson(textOf(await collect({ body }, LIMITS.headBytes, lifetime))) as Key;
        const reply = await (await this.inbox.existing())?.replyOf(...key, lifetime);
        return reply ?? refusal("NotFound", "The event has not run here.");
      },
    };
  }

  has(id: string, caller: Caller): boolean {
    const store = this.outbox.value?.store;
    const found = store?.get(id) ?? store?.jobs.get(id);
    return found !== undefined && isVisibleTo(caller, found);
  }

  /** Tells the outbox that these targets may have become reachable. With none given, that goes for all targets. */
  wake(targets?: Iterable<string>): void {
    this.outbox.value?.wake(targets);
  }

  stop(): void {
    this.outbox.value?.stop();
    this.inbox.value?.stop();
  }

  async close(): Promise<void> {
    const outbox = this.outbox.retire();
    const inbox = this.inbox.retire();
    await outbox?.store.db.close();
    await inbox?.journal.close();
    await this.losses.file.settled();
  }
}
