import { ignore, messageOf } from "../base/errors.ts";
import type { Facts, FactsMessage } from "../base/facts.ts";
import { BUILT_IN_FACTS, boundedFacts } from "../base/facts.ts";
import { LIMITS } from "../base/limits.ts";
import type { Ledger, LedgerPart } from "../storage/ledger.ts";
import { Records } from "../storage/records.ts";
import { BY_CLIENT, type Register } from "../storage/register.ts";
import { versioned } from "../storage/versioned.ts";
import { limited } from "../telemetry/log.ts";

const SAVE_MS = 200;

interface KnownFacts {
  readonly facts: Facts;
  /** The version of its restpipe, from its hello. */
  readonly release: string;
  /** The client's own digest of the last whole set that it sent. */
  readonly digest: string;
}

const NONE: KnownFacts = { facts: {}, release: "", digest: "" };
const logTrouble = limited("warn", "facts that were not recorded");

/** On a server: what each client has said of itself, absent ones too. */
export class ClientFacts implements LedgerPart {
  /** Rises with every change. */
  revision = 0;
  readonly listeners: (() => void)[] = [];
  private readonly register: Register;
  private readonly records: Records<KnownFacts>;
  private readonly unsaved = new Map<string, KnownFacts>();
  private timer: Timer | undefined;

  constructor(private readonly ledger: Ledger) {
    this.register = ledger.declare("facts", BY_CLIENT);
    this.records = new Records(this.register);
    this.register.listeners.push(() => this.changed());
    ledger.attach(this);
    ledger.tombstones.listeners.push((names) => {
      for (const name of names) this.unsaved.delete(name);
    });
  }

  of(name: string): Facts {
    return this.knownOf(name).facts;
  }

  versionOf(name: string): string | undefined {
    return this.knownOf(name).release || undefined;
  }

  /** `saysFacts` is false for a restpipe from before facts, which has none any more. */
  connected(name: string, version: string, saysFacts: boolean): void {
    this.set(name, { ...(saysFacts ? this.knownOf(name) : NONE), release: version });
  }

  /** A client's question `facts`. Answers whether the server lacks those of this digest. */
  hear(name: string, { digest, facts, partial }: FactsMessage): boolean {
    const known = this.knownOf(name);
    if (!facts) return digest !== known.digest;
    // The facts of a hook that has not answered stay as they were.
    const merged = boundedFacts(
      partial ? { ...facts, ...known.facts, ...facts } : facts,
      LIMITS.facts + BUILT_IN_FACTS.length,
    );
    const same = Bun.deepEquals(merged, known.facts);
    this.set(name, {
      ...known,
      facts: merged,
      digest: partial ? (same ? known.digest : "") : String(digest).slice(0, 64),
    });
    return false;
  }

  flush(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
    try {
      if (this.unsaved.size)
        this.register.change(() => Array.from(this.unsaved, ([name, known]) => [name, versioned(known)]));
      this.unsaved.clear();
    } catch (error) {
      logTrouble(`Cannot record the clients' facts: ${messageOf(error)}`);
      this.timer = setTimeout(this.flushSoon, 100 * SAVE_MS).unref();
    }
  }

  close(): void {
    clearTimeout(this.timer);
  }

  private readonly flushSoon = (): void =>
    void this.register
      .ready()
      .catch(ignore)
      .then(() => this.ledger.isClosed || this.flush());

  private knownOf(name: string): KnownFacts {
    return this.unsaved.get(name) ?? this.records.get(name) ?? NONE;
  }

  private set(name: string, known: KnownFacts): void {
    if (Bun.deepEquals(known, this.knownOf(name))) return;
    this.unsaved.set(name, known);
    this.timer ??= setTimeout(this.flushSoon, SAVE_MS).unref();
    this.changed();
  }

  private changed(): void {
    this.revision++;
    for (const listener of this.listeners) listener();
  }
}
