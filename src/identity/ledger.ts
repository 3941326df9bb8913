import type { Database } from "bun:sqlite";
import { statSync } from "node:fs";
import { dirname, join } from "node:path";
import type { PendingHost } from "../access/known-names.ts";
import { ignore, messageOf, UserError } from "../base/errors.ts";
import type { NameState, Role } from "../base/names.ts";
import { pause } from "../base/slices.ts";
import { Refused } from "../event/failure.ts";
import { copyToMemory, openDatabase } from "../storage/database.ts";
import { diskCause } from "../storage/disk.ts";
import { SharedLog } from "../storage/shared-log.ts";
import { log } from "../telemetry/log.ts";
import { generationOf, isAheadOfClock, isEphemeral, nextGeneration } from "../transport/tls/serials.ts";
import { Entrants, fingerprintOf } from "./entrants.ts";
import { ClientFacts } from "./facts.ts";
import { ForgottenNames, type Tombstone } from "./forgotten.ts";
import { Invites, idOfInvite } from "./invites.ts";
import { LedgerOffers } from "./kept-offers.ts";
import { ClientLabels, clientOfLabel } from "./labels.ts";
import { FORMAT, isRevoked, LEDGER_FILE, MERGE, type NameRecord, UNSEE } from "./ledger-schema.ts";
import { LedgerNotes } from "./notes.ts";
import { type LedgerFile, Records, Register, raiseFloor } from "./registers.ts";
import { ScopedTokens } from "./scoped-tokens.ts";

type LedgerUse = "server" | "command";

/** Long enough for the other servers to hear that a name has lapsed. */
const PASSING_MS = 30_000;
/** Rows of one register that a server reads at a time. */
const READ_ROWS = 400;
/** How long a server waits for a command to finish writing. */
const LOCKED_MS = 60_000;
const REOPEN_MS = 1000;
const SIGHTINGS_MS = 2000;
/** A name that is lost in a crash would be looked up in DNS, so it waits only for those that arrive with it. */
const NEW_NAME_MS = 20;

/** Every name that was issued, invited or seen, and its revocations. `ca` commands and a running server share it. */
export class Ledger {
  /** Called with the states that changed, here or in another process. */
  readonly listeners: ((changed: readonly NameRecord[]) => void)[] = [];
  private readonly file: LedgerFile = {
    database: () => this.database,
    write: (work) => this.write(work),
    ready: () => this.ready(),
  };
  readonly forgotten = new ForgottenNames(new Register("forgotten", this.file));
  readonly labels = new ClientLabels(
    new Register("label", this.file, (name) => this.forgotten.cutoff(clientOfLabel(name))),
    () => this.loadLabels(),
  );
  readonly facts = new ClientFacts(new Register("facts", this.file, this.forgotten.cutoff));
  readonly invites = new Invites(new Register("invite", this.file), this.file);
  readonly entrants = new Entrants(
    new Register("entry", this.file, this.forgotten.cutoff),
    new Register("applicant", this.file),
  );
  /** `servers`: where `ca move` has said that the server will be. */
  readonly notices = new Records<{ servers: string[] }>(new Register("notice", this.file));
  readonly tokens = new ScopedTokens(new Register("token", this.file), () => this.refresh());
  readonly notes = new LedgerNotes(this.file);
  readonly offers = new LedgerOffers(this.file);
  readonly deployments = new Register("deployment", this.file);
  /** By client: what it last said of its deployments. */
  readonly holdings = new Register("holding", this.file, this.forgotten.cutoff);
  /** Those whose values each belong to a client, and go when it is forgotten. */
  private readonly ofClients = [
    this.labels.register,
    this.facts.register,
    this.entrants.entries.register,
    this.holdings,
  ];
  /** What servers share beside the names. The first says which of the others' values are void. */
  readonly registers: readonly Register[] = [
    this.forgotten.register,
    ...this.ofClients,
    this.tokens.register,
    this.invites.register,
    this.entrants.applicants.register,
    this.notices.register,
    this.deployments,
  ];
  /** The names as servers share them, forgotten ones too. */
  readonly names = {
    listeners: this.listeners,
    get: (name: string): NameRecord | undefined => this.entries.get(name),
    all: (): NameRecord[] => [...this.entries.values()],
    ready: (): Promise<void> => this.ready(),
    merge: (states: readonly NameState[]): void => this.merge(states),
  };
  /** Forgotten, with offers and addresses that may still be on the disk. */
  private readonly scrubbed = new Set<string>();
  private writing = false;
  /** SQLite's count of other processes' commits, when this one last read. */
  private readAt: unknown;
  private readonly entries = new Map<string, NameRecord>();
  private readonly sightings = new Set<string>();
  private timer: Timer | undefined;
  private reopening: Timer | undefined;
  private urgent = false;
  private changed = 0;
  private closed = false;
  /** A large change that is being read in slices. */
  private catchingUp: Promise<void> | undefined;
  private readonly log: SharedLog;
  /** Labels are most of a large ledger, and most commands need none. */
  private wantsLabels: boolean;

  /** With `copied`, the database is a copy in memory of the files with those times, because the disk takes no writes. */
  private constructor(
    private database: Database,
    private readonly path: string,
    use: LedgerUse | undefined,
    private copied?: string,
  ) {
    this.log = new SharedLog(path, use === "server");
    this.wantsLabels = use !== "command";
    if (!copied) this.log.adopt(database);
    this.onForgotten((names) => {
      for (const register of this.ofClients) register.dropVoid(names.flatMap((name) => this.namesIn(register, name)));
      for (const name of names) {
        const entry = this.entries.get(name);
        this.scrubbed.add(name);
        this.facts.forget(name);
        // The name may have been granted anew before this process heard that it was forgotten.
        const stale = (entry?.lastSeen ?? Number.POSITIVE_INFINITY) <= this.forgotten.cutoff(name);
        if (!entry || !(stale || this.forgotten.hides(entry))) continue;
        this.sightings.delete(name);
        this.entries.set(name, { ...entry, lastSeen: null, address: null, expires: null });
      }
    });
    this.read(-1);
    if (copied) this.reopening = setTimeout(() => void this.reopen(), REOPEN_MS).unref();
  }

  static async open(dir: string, use?: LedgerUse): Promise<Ledger> {
    const path = join(dir, LEDGER_FILE);
    return new Ledger(await openDatabase(path, FORMAT), path, use);
  }

  /** For a server, which must start even if its disk is full or read-only, and must still honour the revocations. */
  static async openOrCopy(dir: string, use?: LedgerUse): Promise<Ledger> {
    const path = join(dir, LEDGER_FILE);
    return Ledger.open(dir, use).catch(async (error) => {
      if (!diskCause(dir)) throw error;
      return new Ledger(await copyToMemory(path, FORMAT), path, use, "unread");
    });
  }

  /** The disk takes no writes, so what is written now is lost with this process. */
  get readOnly(): boolean {
    return this.copied !== undefined;
  }

  /** Called with the changed names that have ever been revoked. */
  onRevoked(listener: (names: ReadonlySet<string>) => void): void {
    this.listeners.push((changed) => {
      const names = new Set(changed.flatMap(({ name, generation }) => (generation ? name : [])));
      if (names.size) listener(names);
    });
  }

  onForgotten(listener: (names: readonly string[]) => void): void {
    this.forgotten.register.listeners.push((changed) => {
      const names = changed.flatMap(({ name, value }) => (value ? name : []));
      if (names.length) listener(names);
    });
  }

  /** A miss reads the disk, since the name may have been issued a moment ago. */
  get(name: string): NameRecord | undefined {
    if (!this.visible(name)) this.refresh();
    return this.visible(name);
  }

  all(): NameRecord[] {
    this.refresh();
    return this.entries
      .values()
      .filter((entry) => !this.forgotten.hides(entry))
      .toArray();
  }

  /** Whether this is an ephemeral certificate whose name has been forgotten for its absence, and not by an operator. */
  hasLapsed(name: string, serial: string): boolean {
    if (!isEphemeral(serial) || !this.revokes(name, serial)) return false;
    const known = this.visible(name);
    return known ? !known.revoked : (this.forgotten.get(name)?.lapsed ?? !this.forgotten.get(name));
  }

  revokes(name: string, serial: string): boolean {
    const { generation = 0, revoked = false } = this.entries.get(name) ?? {};
    const own = generationOf(serial);
    if (own < (this.forgotten.get(name)?.generation ?? 0)) return true;
    if (isEphemeral(serial)) return !this.visible(name) || revoked || own !== generation;
    // A later generation is one that a restored ledger has forgotten, unless the name stands revoked or it comes from
    // a clock that was ahead.
    return own < generation || (own > generation && (revoked || (generation > 0 && isAheadOfClock(own))));
  }

  /** A server reads a large change of labels in slices, and goes by the old ones until it has them all. */
  refresh(): void {
    if (!this.read(this.log.ofServer ? READ_ROWS : -1)) return;
    this.catchingUp ??= (async () => {
      do await (pause() ?? null);
      while (!this.closed && this.labels.register.refresh(READ_ROWS));
    })()
      .catch(() => {
        this.readAt = undefined;
      })
      .finally(() => {
        this.catchingUp = undefined;
      });
  }

  /** Resolves when this has read all that is written, and could write at once. It gives up after a while. */
  async ready(): Promise<void> {
    for (
      const deadline = performance.now() + LOCKED_MS;
      this.log.ofServer && !this.closed && performance.now() < deadline;
    ) {
      this.refresh();
      if (this.catchingUp) await this.catchingUp;
      else if (this.log.isFree(this.database)) return;
      else await Bun.sleep(10);
    }
  }

  /** A server's way to make a change that it will report. It is on the disk when this resolves. Throws `UserError`. */
  async commit<Result>(work: () => Result): Promise<Result> {
    await this.ready();
    const result = this.write(work);
    await this.synced();
    return result;
  }

  /** Throws `UserError`. */
  async synced(): Promise<void> {
    if (!this.copied)
      await this.log
        .synced()
        .catch((error) => Promise.reject(new UserError(`Cannot write ${this.path}: ${messageOf(error)}.`)));
  }

  private loadLabels(): void {
    if (this.wantsLabels) return;
    this.wantsLabels = true;
    this.labels.register.refresh();
  }

  /** Returns whether there are labels left to read. */
  private read(mostLabels: number): boolean {
    // What a transaction has written may yet be rolled back.
    if (this.writing) return false;
    const version = this.database.query("PRAGMA data_version").values()[0]?.[0];
    if (version === this.readAt && !(this.catchingUp && mostLabels < 0)) return false;
    this.readAt = version;
    const rows = this.database
      .query<NameRecord, [number]>("SELECT * FROM names WHERE changed > ? ORDER BY changed")
      .all(this.changed)
      .map((row) => ({ ...row, revoked: isRevoked(row) }));
    for (const row of rows) {
      const unsaved = this.sightings.has(row.name) ? this.entries.get(row.name) : undefined;
      this.entries.set(
        row.name,
        unsaved ? { ...row, lastSeen: unsaved.lastSeen, address: unsaved.address, expires: unsaved.expires } : row,
      );
      this.changed = row.changed;
    }
    // Labels first, since a name that is news may be called at once.
    let more = false;
    for (const register of this.registers)
      if (register !== this.labels.register) register.refresh();
      else more = this.wantsLabels && register.refresh(mostLabels);
    if (rows.length) for (const listener of this.listeners) listener(rows);
    return more;
  }

  merge(states: readonly NameState[]): void {
    this.write(() => {
      for (const state of states) this.upsert(state);
    });
  }

  /** Records that a name is issued or invited, and returns its generation. */
  grant(name: string, role: Role, { atLeast = 0, passing = false } = {}): number {
    return this.write(() => {
      const tombstone = this.get(name) ? undefined : this.forgotten.get(name);
      const generation = Math.max(this.stored(name)?.generation ?? 0, tombstone?.generation ?? 0, atLeast);
      // Anew, for what a server that had not heard of it has said of the name since.
      if (tombstone) this.bury([name], () => ({ ...tombstone, passing: tombstone.passing && passing }));
      const entry = this.entrants.entries.get(name);
      if (entry?.passing && !passing) this.entrants.entries.set(name, { ...entry, passing });
      this.upsert({ name, role, generation, granted: generation });
      return generation;
    });
  }

  /** Revokes these clients, and voids all that is known of them. */
  forget(names: readonly string[], lapsed = false): void {
    this.write(() => {
      for (const name of names) {
        this.revoke(name);
        this.notes.add({ action: lapsed ? "lapse" : "forget", client: name });
      }
      this.bury(names, (name) => ({
        generation: this.stored(name)?.generation ?? 1,
        lapsed,
        passing: lapsed && this.entrants.entries.get(name)?.passing,
      }));
    });
  }

  /** A change and its entry in the audit trail, which stand or fall together. Throws `UserError`. */
  noted<Result>(note: Parameters<LedgerNotes["add"]>[0], change: () => Result): Result {
    return this.write(() => {
      this.notes.add(note);
      return change();
    });
  }

  /** Only for `ca list`, so a disk that refuses it must not refuse the certificate. */
  async issued(name: string, expires: number): Promise<void> {
    try {
      await this.ready();
      this.database.query("UPDATE names SET expires = ? WHERE name = ?").run(expires, name);
    } catch (error) {
      log.debug(`Cannot record the expiry of ${name}: ${messageOf(error)}`);
    }
  }

  /** Returns false for a name that is not known. See `nextGeneration` for what the caller must then wait for. */
  revoke(name: string): boolean {
    return this.write(() => {
      const entry = this.stored(name);
      if (entry) this.upsert({ ...entry, generation: nextGeneration(Math.max(entry.generation, entry.granted)) });
      return entry !== null;
    });
  }

  /** A certificate can know of a later generation than a ledger that was restored from a copy. */
  learn(name: string, serial: string): void {
    const entry = this.entries.get(name);
    const generation = generationOf(serial);
    if (generation <= Math.max(0, entry?.granted ?? 0)) return;
    try {
      this.merge([{ name, role: "client", generation, granted: generation }]);
    } catch (error) {
      log.warn(`Cannot record that older certificates of ${name} are revoked: ${messageOf(error)}`);
    }
  }

  /** By name: when the last invite that is neither used nor revoked expires. */
  invited(): Map<string, number> {
    const open = this.invites
      .all()
      .filter((each) => !each.used && !each.revoked && each.generation === this.entries.get(each.name)?.generation);
    return new Map(open.sort((a, b) => a.expires - b.expires).map(({ name, expires }) => [name, expires]));
  }

  inviteOf(name: string): string | undefined {
    const entry = this.entrants.entries.get(name);
    return entry && idOfInvite({ hash: entry.invite });
  }

  pending(): PendingHost[] {
    return this.entrants.recent().flatMap(({ name, invite: hash, key, address, since, turnedDown }) => {
      const invite = this.invites.find(hash);
      const open =
        invite &&
        !invite.revoked &&
        invite.expires > Date.now() &&
        !turnedDown &&
        !this.tokens.get(invite.by ?? "")?.revoked;
      return open ? { name, invite: idOfInvite(invite), fingerprint: fingerprintOf(key), address, since } : [];
    });
  }

  /** Nothing that was queued for a name before this time was meant for the host that has it now. */
  startOf(name: string): number {
    const entry = this.entrants.entries.get(name);
    return Math.max(this.forgotten.cutoff(name), entry?.passing ? entry.at - 1 : 0);
  }

  /** Deletes what is void or old. A passing tombstone stays for `keepMs`. Throws `UserError`. */
  tidy(keepMs = PASSING_MS): void {
    const over = new Set(
      this.forgotten.passing.entries().flatMap(([name, at]) => (performance.now() - at >= keepMs ? [name] : [])),
    );
    if (!over.size && !this.scrubbed.size && !this.registers.some(({ hasDropped }) => hasDropped)) return;
    const done: (() => void)[] = [];
    const scrubbed = [...this.scrubbed];
    const gone = this.write(() => {
      const { database } = this;
      for (const name of scrubbed) {
        this.offers.erase(name, this.forgotten.cutoff(name));
        database
          .query(`${UNSEE} AND (? OR lastSeen <= ?)`)
          .run(name, Number(!this.get(name)), this.forgotten.cutoff(name));
      }
      // Some may have been forgotten for good since.
      const passed = [...over].filter((name) => this.forgotten.passing.has(name));
      const names = passed.filter((name) => !this.get(name));
      for (const each of this.registers) done.push(each.erase());
      raiseFloor(database, "names", this.changed);
      for (const name of names) database.query("DELETE FROM names WHERE name = ?").run(name);
      return { passed: new Set(passed), names };
    });
    for (const finish of done) finish();
    for (const name of scrubbed) this.scrubbed.delete(name);
    const states = gone.names.flatMap((name) => this.entries.get(name) ?? []);
    for (const name of gone.names) this.entries.delete(name);
    if (states.length) for (const listener of this.listeners) listener(states);
    if (gone.passed.size) this.forgotten.register.drop([...gone.passed]);
  }

  /** Known at once, and written in batches, so that a fleet that connects together costs few syncs. */
  seen(name: string, address: string, expires: number | null): void {
    const known = this.entries.get(name);
    if (known && this.forgotten.hides(known)) return;
    const state = known ?? { name, role: "client" as const, generation: 0, granted: -1, revoked: false, changed: 0 };
    this.entries.set(name, { ...state, address, expires, lastSeen: Date.now() });
    this.sightings.add(name);
    if (this.urgent || (known && this.timer)) return;
    clearTimeout(this.timer);
    this.urgent = !known;
    this.timer = setTimeout(this.flushSoon, known ? SIGHTINGS_MS : NEW_NAME_MS).unref();
  }

  /** It waits for neither the disk nor a lock, since the next one makes up for one that is lost. */
  stillThere(names: readonly string[]): void {
    const sql = "UPDATE names SET lastSeen = ? WHERE name IN (SELECT value FROM json_each(?))";
    try {
      if (!this.log.isFree(this.database)) return;
      this.database.query(sql).run(Date.now(), JSON.stringify(names));
      if (!this.copied) this.log.wrote(this.database);
    } catch (error) {
      log.debug(`Cannot record which clients are connected: ${messageOf(error)}`);
    }
  }

  private readonly flushSoon = (): void =>
    void this.ready()
      .catch(ignore)
      .then(() => this.closed || this.flush());

  flush(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
    this.urgent = false;
    this.facts.flush();
    if (!this.sightings.size) return;
    const update = this.database.query("UPDATE names SET lastSeen = ?, address = ?, expires = ? WHERE name = ?");
    try {
      this.write(() => {
        for (const name of this.sightings) {
          const entry = this.entries.get(name) as NameRecord;
          if (!entry.changed) this.upsert(entry);
          update.run(entry.lastSeen, entry.address, entry.expires, name);
        }
      });
      this.sightings.clear();
    } catch (error) {
      log.warn(`Cannot record which clients were seen: ${messageOf(error)}`);
      this.timer = setTimeout(this.flushSoon, 10 * SIGHTINGS_MS).unref();
    }
  }

  close(): void {
    this.flush();
    this.facts.close();
    for (const timer of [this.timer, this.reopening]) clearTimeout(timer);
    this.closed = true;
    this.database.close();
  }

  /** Goes back to the disk, or else reads it again, since another user may be able to write there. */
  private async reopen(): Promise<void> {
    const writable = !diskCause(dirname(this.path));
    const mark = ["", "-wal"].map((suffix) => statSync(this.path + suffix, { throwIfNoEntry: false })?.mtimeMs).join();
    const next =
      writable || mark !== this.copied
        ? await (writable ? openDatabase : copyToMemory)(this.path, FORMAT).catch(ignore)
        : undefined;
    const { database, changed } = this;
    const known = [...this.entries.values()];
    try {
      if (!next) throw new Error("there is nothing new to read");
      for (const { name, lastSeen } of known)
        if (lastSeen && lastSeen > performance.timeOrigin) this.sightings.add(name);
      Object.assign(this, { database: next, changed: 0, readAt: undefined });
      if (writable) this.log.adopt(next);
      this.merge(known);
      for (const register of this.registers) register.restart();
      database.close();
      this.copied = writable ? undefined : mark;
      this.flush();
    } catch {
      next?.close();
      Object.assign(this, { database, changed, readAt: undefined });
    }
    if (this.copied) this.reopening?.refresh();
  }

  private visible(name: string): NameRecord | undefined {
    const entry = this.entries.get(name);
    return entry && !this.forgotten.hides(entry) ? entry : undefined;
  }

  /** The stamps are past those of the names' values, whichever clock wrote them. */
  private bury(names: readonly string[], tombstoneOf: (name: string) => Tombstone): void {
    this.loadLabels();
    for (const name of names) {
      const values = this.ofClients.flatMap((register) =>
        this.namesIn(register, name).map((each) => register.get(each)),
      );
      this.database.query(UNSEE).run(name);
      this.forgotten.set(name, tombstoneOf(name), Math.max(0, ...values.map((value) => value?.stamp ?? 0)));
    }
  }

  private namesIn(register: Register, client: string): string[] {
    return register === this.labels.register ? this.labels.namesOf(client) : [client];
  }

  private stored(name: string): NameState | null {
    return this.database.query<NameState, [string]>("SELECT * FROM names WHERE name = ?").get(name);
  }

  private upsert({ name, role, generation, granted }: NameState): void {
    this.database.query(MERGE).run({ name, role, generation, granted });
  }

  /** In one transaction, which sees the ledger as it stands on the disk. It may be nested. Throws `UserError`. */
  write<Result>(work: () => Result): Result {
    if (this.writing) return work();
    let result: Result;
    const transaction = this.database.transaction(() => {
      this.read(-1);
      this.writing = true;
      return work();
    });
    try {
      result = transaction.immediate();
    } catch (error) {
      if (error instanceof UserError || error instanceof Refused) throw error;
      throw new UserError(`Cannot write ${this.path}: ${diskCause(dirname(this.path)) ?? messageOf(error)}.`);
    } finally {
      this.writing = false;
      this.forgotten.settled();
      this.readAt = undefined;
    }
    if (!this.copied) this.log.wrote(this.database);
    this.read(-1);
    return result;
  }
}
