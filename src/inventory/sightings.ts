import { ignore, messageOf } from "../base/errors.ts";
import type { Ledger, LedgerPart } from "../storage/ledger.ts";
import { log } from "../telemetry/log.ts";

/** When and where a client was last seen, and when its certificate expires. Each server keeps its own. */
export interface Sighting {
  readonly lastSeen: number | null;
  readonly address: string | null;
  readonly expires: number | null;
}

export const NEVER_SEEN: Sighting = { lastSeen: null, address: null, expires: null };
export const ERASE_SIGHTING = "UPDATE names SET lastSeen = NULL, address = NULL, expires = NULL WHERE name = ?";

/** The table of names. A sighting is part of its name's row, on the disk and in memory. */
export interface SightedNames {
  /** A name that has no row has no sighting. */
  sightingOf(name: string): Sighting | undefined;
  wasForgotten(name: string): boolean;
  /** It changes only the row in memory, and makes one for a name that has none. */
  setSighting(name: string, sighting: Partial<Sighting>): void;
  /** Within a transaction, it makes sure that the name has a row on the disk. */
  store(name: string): void;
}

const SAVE_MS = 2000;
/** A name that is lost in a crash would be looked up in DNS, so it waits only for those that arrive with it. */
const SAVE_NEW_NAME_MS = 20;

/** Sightings are known at once, and are written in batches, so that a fleet that connects together costs few syncs. */
export class Sightings implements LedgerPart {
  private readonly unsaved = new Set<string>();
  /** The names that this process has seen. */
  private readonly own = new Set<string>();
  /** These have been forgotten, and their sightings may still be on the disk. */
  private readonly forgotten = new Set<string>();
  private timer: Timer | undefined;
  private hasNewName = false;

  constructor(
    private readonly ledger: Ledger,
    private readonly names: SightedNames,
  ) {
    ledger.attach(this);
    ledger.tombstones.listeners.push((owners) => {
      for (const name of owners) this.forget(name);
    });
  }

  record(name: string, address: string, expires: number | null): void {
    if (this.names.wasForgotten(name)) return;
    const isNew = !this.names.sightingOf(name);
    this.names.setSighting(name, { address, expires, lastSeen: Date.now() });
    this.unsaved.add(name);
    this.own.add(name);
    if (this.hasNewName || (this.timer && !isNew)) return;
    this.hasNewName = isNew;
    this.saveAfter(isNew ? SAVE_NEW_NAME_MS : SAVE_MS);
  }

  /** It waits for neither the disk nor a lock, since the next call makes up for one that is lost. */
  recordStillConnected(names: readonly string[]): void {
    const sql = "UPDATE names SET lastSeen = ? WHERE name IN (SELECT value FROM json_each(?))";
    try {
      this.ledger.writeIfFree((database) => database.query(sql).run(Date.now(), JSON.stringify(names)));
    } catch (error) {
      log.debug(`Cannot record which clients are connected: ${messageOf(error)}`);
    }
  }

  /** The expiry is only for listings, so a disk that refuses it must not refuse the certificate. */
  async recordIssued(name: string, expires: number): Promise<void> {
    try {
      await this.ledger.ready();
      if (this.names.sightingOf(name)) this.names.setSighting(name, { expires });
      this.ledger.database().query("UPDATE names SET expires = ? WHERE name = ?").run(expires, name);
    } catch (error) {
      log.debug(`Cannot record the expiry of ${name}: ${messageOf(error)}`);
    }
  }

  /** The later of what is known here and what is on the disk, which also has `recordStillConnected` and other processes' writes. */
  latestOf(name: string): Sighting {
    const sql = "SELECT lastSeen, address, expires FROM names WHERE name = ?";
    const stored = this.ledger.database().query<Sighting, [string]>(sql).get(name);
    const isBehind = !stored || this.unsaved.has(name) || this.forgotten.has(name);
    return isBehind ? (this.names.sightingOf(name) ?? NEVER_SEEN) : stored;
  }

  flush(): void {
    this.close();
    this.hasNewName = false;
    if (!this.unsaved.size) return;
    const update = this.ledger
      .database()
      .query("UPDATE names SET lastSeen = ?, address = ?, expires = ? WHERE name = ?");
    try {
      this.ledger.write(() => {
        for (const name of this.unsaved) {
          const { lastSeen, address, expires } = this.names.sightingOf(name) ?? NEVER_SEEN;
          this.names.store(name);
          update.run(lastSeen, address, expires, name);
        }
      });
      this.unsaved.clear();
    } catch (error) {
      log.warn(`Cannot record which clients were seen: ${messageOf(error)}`);
      this.saveAfter(10 * SAVE_MS);
    }
  }

  restart(): void {
    for (const name of this.own) this.unsaved.add(name);
  }

  tidy(): void {
    const { ledger } = this;
    const names = [...this.forgotten];
    if (!names.length) return;
    ledger.write(() => {
      const erase = ledger.database().query(`${ERASE_SIGHTING} AND (? OR lastSeen <= ?)`);
      for (const name of names) erase.run(name, Number(this.names.wasForgotten(name)), ledger.cutoffOf(name));
    });
    for (const name of names) this.forgotten.delete(name);
  }

  close(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
  }

  private forget(name: string): void {
    const sighting = this.names.sightingOf(name);
    this.forgotten.add(name);
    // The name may have been granted anew, and seen, before this process heard that it was forgotten.
    const isOfOldHost = (sighting?.lastSeen ?? Number.POSITIVE_INFINITY) <= this.ledger.cutoffOf(name);
    if (!sighting || !(isOfOldHost || this.names.wasForgotten(name))) return;
    this.unsaved.delete(name);
    this.own.delete(name);
    this.names.setSighting(name, NEVER_SEEN);
  }

  private saveAfter(ms: number): void {
    const save = async (): Promise<void> => {
      await this.ledger.ready().catch(ignore);
      if (!this.ledger.isClosed) this.flush();
    };
    clearTimeout(this.timer);
    this.timer = setTimeout(save, ms).unref();
  }
}
