import { discard } from "../event/body.ts";
import { ended, Refused, refuse } from "../event/failure.ts";
import type { PipeEvent, Reply, Route } from "../event/types.ts";
import { Waiting } from "../event/waiting.ts";
import type { Pipe } from "../pipe/pipe.ts";

/** A call that waits under this key is woken by every pipe that arrives. */
export const ANY = "*";

/** Of the pipes that share a newcomer's name, the newest few are probed. */
const PROBED = 8;

/** A way to find a pipe that is not there yet. */
export interface Search {
  /** The names and addresses whose arrival is worth another look. */
  keys(): readonly string[];
  /** Throws `Refused`. */
  find(): Promise<Route | undefined>;
  /** Look again this often even if nothing arrives. */
  readonly pollMs?: number;
  readonly absent: string;
}

function addTo(index: Map<string, Pipe[]>, key: string, pipe: Pipe): void {
  index.set(key, [...(index.get(key) ?? []), pipe]);
}

function removeFrom(index: Map<string, Pipe[]>, key: string, pipe: Pipe): void {
  const rest = index.get(key)?.filter((each) => each !== pipe);
  if (rest?.length) index.set(key, rest);
  else index.delete(key);
}

/** A node's pipes, and the calls that wait for one. */
export class PipeTable {
  /** Oldest first, draining ones included. */
  readonly all = new Set<Pipe>();
  /** Pipes ever added. */
  opened = 0;
  /** Rises whenever a pipe starts or stops taking calls. */
  revision = 0;
  readonly waiting = new Waiting();
  /** Only the pipes that take new calls, oldest first. */
  private readonly byName = new Map<string, Pipe[]>();
  private readonly byAddress = new Map<string, Set<Pipe>>();
  private readonly onRemove = new Map<Pipe, () => void>();
  private closing = false;

  constructor(private readonly waitMs: number) {}

  add(pipe: Pipe, onRemove: () => void): void {
    const { name, address } = pipe.peer;
    this.opened++;
    this.revision++;
    this.onRemove.set(pipe, onRemove);
    this.all.add(pipe);
    addTo(this.byName, name, pipe);
    this.byAddress.set(address, (this.byAddress.get(address) ?? new Set<Pipe>()).add(pipe));
    for (const key of [name, address, ANY]) this.waiting.wake(key);
  }

  /** Stops giving the pipe new calls. */
  retire(pipe: Pipe): void {
    const { name, address } = pipe.peer;
    this.revision++;
    removeFrom(this.byName, name, pipe);
    if (this.byAddress.get(address)?.delete(pipe) && !this.byAddress.get(address)?.size) this.byAddress.delete(address);
  }

  /** Returns false for a pipe that never opened. */
  remove(pipe: Pipe): boolean {
    if (!this.all.delete(pipe)) return false;
    this.retire(pipe);
    this.onRemove.get(pipe)?.();
    return this.onRemove.delete(pipe);
  }

  named(name: string): readonly Pipe[] {
    return this.byName.get(name) ?? [];
  }

  at(address: string): Pipe[] {
    return [...(this.byAddress.get(address) ?? [])];
  }

  /** Ends all UDP flows, since a flow may never end by itself. A visitor's next datagram starts a new flow. */
  endFlows(reason: string): void {
    for (const pipe of this.all) pipe.cut((_, kind) => kind === "flow", reason);
  }

  names(): string[] {
    return [...this.byName.keys()];
  }

  /**
   * Returns the newest pipe that takes calls, whatever its name. This is for a client, which has only one pipe except
   * while it changes over to a new one.
   */
  newest(): Pipe | undefined {
    let newest: Pipe | undefined;
    for (const pipe of this.all) if (pipe.state === "open") newest = pipe;
    return newest;
  }

  /** Calls on all the pipes, either way. */
  get inflight(): number {
    return this.all.values().reduce((sum, pipe) => sum + pipe.inflight, 0);
  }

  /**
   * Tests the older pipes with this name, because a new one has arrived. If their client has restarted, they are dead
   * without having closed.
   */
  probe(name: string): void {
    for (const older of this.named(name).slice(-PROBED)) older.probe();
  }

  /** Tells the waiting calls that no more pipes will come, so that they stop waiting. */
  close(): void {
    this.closing = true;
    this.waiting.wakeAll();
  }

  /** Sends the event the moment that the search finds a way, or refuses it when `--wait` is over. */
  async deliver(event: PipeEvent, search: Search): Promise<Reply> {
    const { lifetime } = event;
    const waitMs = Math.min(this.waitMs, event.plan.waitMs ?? this.waitMs);
    const deadline = performance.now() + waitMs;
    const over = new Promise<undefined>((resolve) => lifetime.onEnd(() => resolve(undefined)));
    try {
      for (;;) {
        const route = await Promise.race([search.find(), over]);
        if (lifetime.ending) break;
        if (route) return await route(event);
        const left = deadline - performance.now();
        if (this.closing) throw new Refused("NoPipe", `${search.absent}, and this node is stopping.`);
        if (left < 1)
          throw new Refused(
            "NoPipe",
            `${search.absent}, and none came within ${waitMs / 1000} s${waitMs === this.waitMs ? " (--wait)" : ""}.`,
          );
        const keys = search.keys();
        // A pipe may have arrived while the search was asking elsewhere.
        const arrived = keys.some((key) =>
          key === ANY ? this.newest() : this.byName.has(key) || this.byAddress.has(key),
        );
        await this.waiting.for(keys, Math.min(left, arrived ? 1 : (search.pollMs ?? left)), lifetime);
      }
    } catch (error) {
      if (!(error instanceof Refused)) throw error;
      return refuse(event, error.kind, error.message);
    }
    discard(event.body);
    return ended(lifetime, "not-sent");
  }
}
