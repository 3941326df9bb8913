import { LRUCache } from "lru-cache";
import type { Access } from "../access/access.ts";
import type { KnownNames } from "../access/known-names.ts";
import { knownMatches, selects } from "../access/selection.ts";
import { ignore } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import type { Selector } from "../base/selector.ts";
import { within } from "../base/wait.ts";
import { discard, isBytes } from "../event/body.ts";
import { askControl } from "../event/create.ts";
import { refusal } from "../event/failure.ts";
import { candidateNouns } from "../event/path.ts";
import { Replay } from "../event/replay.ts";
import type { Caller, Intent, PipeEvent, Reply, Route } from "../event/types.ts";
import type { Catalog, Excerpt } from "../offers/catalog.ts";
import { type Offer, offersAny } from "../offers/offers.ts";
import type { ClientFinder } from "./client-finder.ts";
import type { OtherServers } from "./other-servers.ts";
import type { PipeTable } from "./pipe-table.ts";

/** Connected matches, each with its calls in flight and, from a server that knows it, the digest of its offers. */
export type Loads = [name: string, inflight: number, digest?: string][];

/** What is known of one selector's matches. */
interface Pool {
  local?: { readonly names: readonly string[]; readonly pipes: number; readonly labels: number } | undefined;
  /** The loads of the matches on other servers, not counting the calls that came from this server. */
  remote: Loads;
  asking?: { readonly answered: Promise<void>; readonly inTime: Promise<unknown> } | undefined;
}

const POLL_MS = 100;
/** A server that is slower than this to tell its loads is judged by its last answer. */
const PATIENCE_MS = 100;
const OFFERS_MS = 1000;
const MOST_POOLS = 256;
const MOST_TURNS = 50_000;
/**
 * The load that is added for a degraded client. It is more than any pipe carries, so that such a client is the last
 * resort.
 */
const DEGRADED_LOAD = 2 * LIMITS.callsPerPipe;

/** `any:`: sends a call to the connected match that has the fewest in flight. */
export class Balancer {
  private readonly pools = new LRUCache<string, Pool>({ max: MOST_POOLS, memoMethod: () => ({ remote: [] }) });
  /** When each client was last chosen, so that clients with equal loads take turns. */
  private readonly turns = new LRUCache<string, number>({ maxSize: MOST_TURNS, sizeCalculation: () => 1 });
  /** The number of calls in flight from here to each client of another server. */
  private readonly sent = new Map<string, number>();
  /** By digest: the offers of the other servers' clients. */
  private readonly remoteOffers = new LRUCache<string, readonly Offer[]>({ max: MOST_POOLS });
  private turn = 0;

  constructor(
    private readonly pipes: PipeTable,
    private readonly known: KnownNames,
    private readonly finder: ClientFinder,
    private readonly access: Access,
    private readonly others: OtherServers | undefined,
    private readonly catalog: Catalog,
  ) {}

  call(event: PipeEvent, selector: Selector): Promise<Reply> {
    const route: Route = (each) => this.send(each, selector);
    return this.pipes.deliver(event, {
      absent: `No connected client matches ${selector.text}`,
      keys: () => [],
      pollMs: POLL_MS,
      find: async () => ((await this.find(event, selector)) ? route : undefined),
    });
  }

  /**
   * Chooses a client without calling it. This is for a deferred event, which must go to the same client if it has to be
   * sent again.
   */
  async choose(intent: Intent, selector: Selector): Promise<string | undefined> {
    const name = await this.find(intent, selector);
    if (name) this.turns.set(name, ++this.turn);
    return name;
  }

  /** Returns the loads of this server's own clients that match. */
  loads(selector: Selector): Loads {
    const pool = this.pools.memo(selector.text);
    const pipes = this.pipes.revision;
    const labels = this.known.labels.revision + this.known.facts.revision;
    if (pool.local?.pipes !== pipes || pool.local.labels !== labels)
      pool.local = { pipes, labels, names: this.pipes.names().filter((name) => selects(selector, name, this.known)) };
    return pool.local.names.map((name) => {
      const pipe = this.pipes.named(name).at(-1);
      return [name, (pipe?.inflight ?? 0) + (pipe?.peerFaults ? DEGRADED_LOAD : 0), this.catalog.digestOf(name)];
    });
  }

  private async find(intent: Intent, selector: Selector): Promise<string | undefined> {
    const asking = this.others && this.ask(this.others, selector);
    await asking?.inTime;
    const best = this.best(intent, selector, []);
    if (best || !asking) return best;
    await asking.answered;
    return this.best(intent, selector, []);
  }

  /** Choosing and sending are one step, so that each of a burst of calls sees the load of those before it. */
  private async send(event: PipeEvent, selector: Selector): Promise<Reply> {
    const replay = isBytes(event.body) ? undefined : new Replay(event.body);
    const tried: string[] = [];
    let reply: Reply | undefined;
    for (let name = this.best(event, selector, tried); name; name = this.best(event, selector, tried)) {
      if (reply) discard(reply.body);
      tried.push(name);
      this.turns.set(name, ++this.turn);
      const caller = this.access.toClient(name, event) as Caller;
      const body = replay?.open() ?? event.body;
      const done = this.count(name);
      reply = {
        ...(await this.finder.toName({ ...event, target: name, caller, body, plan: { ...event.plan, waitMs: 0 } })),
        client: name,
      };
      if (isBytes(reply.body)) done();
      else event.lifetime.onEnd(done);
      const mayMove = reply.delivery === "not-sent" && !event.lifetime.ending && replay?.possible !== false;
      if (!mayMove || tried.length === LIMITS.anyTries) break;
    }
    if (!reply && replay) discard(replay.open());
    replay?.settle();
    return reply ?? refusal("NoPipe", `No connected client matches ${selector.text}.`);
  }

  private best(intent: Intent, selector: Selector, tried: readonly string[]): string | undefined {
    const nouns = candidateNouns(intent.path);
    const offered = (digest = ""): boolean | undefined => {
      const offers = this.catalog.offersOf(digest) ?? this.remoteOffers.get(digest);
      return offers && offersAny(offers, nouns);
    };
    const allowed = (name: string): boolean => !!this.access.toClient(name, intent);
    let best = { name: "", load: Number.POSITIVE_INFINITY, turn: 0 };
    let lacking: string | undefined;
    const consider = (name: string, load: number, digest: string | undefined): void => {
      const turn = this.turns.peek(name) ?? 0;
      if (load > best.load || (load === best.load && turn >= best.turn) || tried.includes(name)) return;
      if (!selects(selector, name, this.known) || !allowed(name)) return;
      if (offered(digest) === false) lacking = name;
      else best = { name, load, turn };
    };
    for (const [name, load, digest] of this.loads(selector)) consider(name, load, digest);
    for (const [name, load, digest] of this.pools.memo(selector.text).remote)
      if (!this.pipes.named(name).length) consider(name, load + (this.sent.get(name) ?? 0), digest);
    if (best.name || !lacking || tried.length) return best.name || undefined;
    // No connected match has the noun. The call waits if an absent match has it. Otherwise it goes to a client that
    // lacks the noun, whose 404 says more than a long wait would.
    const awaited = (name: string): boolean => offered(this.catalog.digestOf(name)) === true && allowed(name);
    return knownMatches(selector, this.known).some(awaited) ? undefined : lacking;
  }

  private async learnOffers(route: Route, loads: Loads): Promise<void> {
    const names = new Map(loads.map(([name, , digest = ""]) => [digest, name]));
    for (const [digest, name] of names) {
      if (!digest || this.catalog.offersOf(digest) || this.remoteOffers.has(digest)) continue;
      const offers = (await askControl<Excerpt>(route, "offers", name, OFFERS_MS)).documents[digest];
      if (offers) this.remoteOffers.set(digest, offers);
    }
  }

  /** Counts a call to another server's client. Returns a function to call when the call is over. */
  private count(name: string): () => void {
    if (this.pipes.named(name).length) return ignore;
    const add = (change: number): void => {
      const now = (this.sent.get(name) ?? 0) + change;
      if (now) this.sent.set(name, now);
      else this.sent.delete(name);
    };
    add(1);
    return () => add(-1);
  }

  /** Asks the other servers for their loads. Calls that arrive together share one question. */
  private ask(others: OtherServers, selector: Selector): NonNullable<Pool["asking"]> {
    const pool = this.pools.memo(selector.text);
    if (pool.asking) return pool.asking;
    const own = new Map(this.sent);
    const answered = others.gather<Loads>("loads", selector.text).then(async ({ answers }) => {
      await Promise.all(answers.map(({ route, value }) => this.learnOffers(route, value).catch(ignore)));
      pool.asking = undefined;
      pool.remote = answers.flatMap(
        ({ value }): Loads =>
          value.map(([name, load, digest]) => [name, Math.max(0, load - (own.get(name) ?? 0)), digest]),
      );
    });
    pool.asking = { answered, inTime: within(PATIENCE_MS, answered, "").catch(ignore) };
    return pool.asking;
  }
}
