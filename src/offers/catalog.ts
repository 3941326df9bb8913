import { ignore, messageOf } from "../base/errors.ts";
import { Gate } from "../base/gate.ts";
import { LIMITS } from "../base/limits.ts";
import { globMatcher } from "../base/names.ts";
import { within } from "../base/wait.ts";
import { askControl } from "../event/create.ts";
import type { Route } from "../event/types.ts";
import { TooLargeError } from "../event/whole-body.ts";
import { limited, log } from "../telemetry/log.ts";
import { digestOf, type Offer, readOffers } from "./offers.ts";

/** Which offers a client has, and when it said so. The digest is empty if it has not described itself. */
export type Listing = [name: string, digest: string, stamp: number];

/** Listings, and by digest the offers that they name. */
export interface Excerpt {
  readonly listings: Listing[];
  readonly documents: Record<string, readonly Offer[]>;
}

/** Where a server stores its clients' offers. */
export interface KeptOffers {
  load(): Excerpt;
  /** This must be awaited before a save. */
  ready?(): Promise<void>;
  /** Throws if the save fails. */
  save(changed: Excerpt): void;
}

interface Document {
  readonly offers: readonly Offer[];
  readonly bytes: number;
  users: number;
}

const SAVE_MS = 500;
const FETCHES = 32;

const logRefusal = limited("warn", "descriptions that were not taken");

/**
 * A server's record of what its clients offer, including absent clients. Clients that offer the same share one copy.
 */
export class Catalog {
  private readonly listings = new Map<string, Listing>();
  private readonly documents = new Map<string, Document>();
  /**
   * The fetches in progress, by client name. A client has one fetch at a time, and of those that wait only the last is
   * run.
   */
  private readonly learning = new Map<string, { next: (() => Promise<void>) | undefined; done: Promise<void> }>();
  private readonly fetches = new Gate(FETCHES, Number.POSITIVE_INFINITY);
  private readonly unsaved = new Set<string>();
  private timer: Timer | undefined;
  private bytes = 0;

  constructor(private readonly kept: KeptOffers) {
    const { listings, documents } = kept.load();
    for (const listing of listings) this.list(listing, documents[listing[1]]);
  }

  /** A client has named the digest of its offers. They are fetched only if nobody has given them before. */
  learn(name: string, digest: string, client: Route): Promise<void> {
    const running = this.learning.get(name);
    if (!running && (!digest || this.documents.has(digest))) return Promise.resolve(this.record(name, digest));
    const state = running ?? { next: undefined, done: Promise.resolve() };
    state.next = () => this.fetch(name, digest, client);
    if (running) return running.done;
    const work = async (): Promise<void> => {
      for (let { next } = state; next; { next } = state) {
        state.next = undefined;
        await next();
      }
      this.learning.delete(name);
    };
    this.learning.set(name, state);
    state.done = work();
    return state.done;
  }

  /**
   * Returns the listings of the names that fit the glob. It first waits a moment for any of them that are being
   * fetched.
   */
  async excerpt(glob: string): Promise<Excerpt> {
    const fits = globMatcher(glob);
    const pending = [...this.learning].flatMap(([name, { done }]) => (fits(name) ? done : []));
    if (pending.length) await within(1000, Promise.all(pending), "").catch(ignore);
    return this.excerptOf([...this.listings.keys()].filter(fits));
  }

  /**
   * Returns the digest of a client's offers. It is empty if the client has not described itself, or its new offers are
   * still being fetched.
   */
  digestOf(name: string): string {
    return this.learning.has(name) ? "" : (this.listings.get(name)?.[1] ?? "");
  }

  offersOf(digest: string): readonly Offer[] | undefined {
    return this.documents.get(digest)?.offers;
  }

  forget(name: string): void {
    this.list([name, "", 0], undefined);
    for (const each of [this.listings, this.unsaved]) each.delete(name);
  }

  flush(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
    try {
      if (this.unsaved.size) this.kept.save(this.excerptOf([...this.unsaved]));
      this.unsaved.clear();
    } catch (error) {
      log.debug(`Cannot record what the clients offer: ${messageOf(error)}`);
    }
  }

  private excerptOf(names: readonly string[]): Excerpt {
    const listings = names.map((name) => this.listings.get(name) as Listing);
    const digests = [...new Set(listings.map(([, digest]) => digest))].filter(Boolean);
    return {
      listings,
      documents: Object.fromEntries(digests.map((each) => [each, this.documents.get(each)?.offers ?? []])),
    };
  }

  private async fetch(name: string, digest: string, client: Route): Promise<void> {
    await this.fetches.enter();
    try {
      if (!digest || this.documents.has(digest)) return this.record(name, digest);
      const offers = readOffers(await askControl(client, "offers", null, 10_000, LIMITS.offersBytes));
      // The offers are filed under a digest that is computed here, and not the one that the client named, so that no
      // client can change what another is said to offer.
      this.record(name, digestOf(JSON.stringify(offers)), offers);
    } catch (error) {
      if (error instanceof TooLargeError)
        logRefusal(`${name} is not described, because its offers are over ${LIMITS.offersBytes} bytes`);
      this.record(name, "");
    } finally {
      this.fetches.leave();
    }
  }

  private record(name: string, digest: string, offers?: readonly Offer[]): void {
    this.list([name, digest, Date.now()], offers);
    this.unsaved.add(name);
    this.timer ??= setTimeout(
      () => void Promise.allSettled([this.kept.ready?.()]).then(() => this.flush()),
      SAVE_MS,
    ).unref();
  }

  private list([name, digest, stamp]: Listing, offers: readonly Offer[] | undefined): void {
    const old = this.listings.get(name)?.[1] ?? "";
    const left = this.documents.get(old);
    if (left && --left.users === 0 && old !== digest) {
      this.documents.delete(old);
      this.bytes -= left.bytes;
    }
    const document = this.documents.get(digest) ?? (offers && this.admit(name, digest, offers));
    if (document) document.users++;
    this.listings.set(name, [name, document ? digest : "", stamp]);
  }

  private admit(name: string, digest: string, offers: readonly Offer[]): Document | undefined {
    const document = { offers, bytes: JSON.stringify(offers).length, users: 0 };
    if (this.bytes + document.bytes > LIMITS.allOffersBytes) {
      logRefusal(`${name} is not described, because the clients' offers have filled ${LIMITS.allOffersBytes} bytes`);
      return undefined;
    }
    this.bytes += document.bytes;
    this.documents.set(digest, document);
    return document;
  }
}
