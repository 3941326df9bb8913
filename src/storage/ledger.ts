import type { Database } from "bun:sqlite";
import { statSync } from "node:fs";
import { dirname, join } from "node:path";
import { codeOf, ignore, messageOf, UserError } from "../base/errors.ts";
import { pause } from "../base/slices.ts";
import { Refused } from "../event/failure.ts";
import { copyToMemory, openDatabase } from "./database.ts";
import { diskCause } from "./disk.ts";
import { LEDGER_FILE, LEDGER_FORMAT } from "./ledger-format.ts";
import { Register, type RegisterHost, type RegisterOptions } from "./register.ts";
import { SharedLog } from "./shared-log.ts";
import { Tombstones } from "./tombstones.ts";

/** A server must never wait for the disk on its thread. A command may, and reads no more than it needs. */
export type LedgerUse = "server" | "command";

/** A feature that keeps rows of its own in the ledger, or holds back writes, hears of these moments. */
export interface LedgerPart {
  /** Reads what is new on the disk. What it returns is called once the registers have been read as well. */
  read?(): (() => void) | undefined;
  /** The ledger has moved to another database, which may lack some of what is known here. */
  restart?(): void;
  /** Writes what it has held back. */
  flush?(): void;
  /** Deletes what has become void. Throws `UserError`. */
  tidy?(): void;
  close?(): void;
}

/** A server reads this many rows of a large register at a time. */
const READ_ROWS = 400;
const ALL_ROWS = -1;
/** How long a server waits for another process to finish writing. */
const LOCKED_MS = 60_000;
const REOPEN_MS = 1000;

/**
 * `ledger.db`, in which a server keeps the state of its fleet. It knows transactions and registers, and nothing of what
 * they hold. The server is the one writer while it answers. Another process may write all the same, such as a command
 * of an earlier release, so every write first reads what is new.
 */
export class Ledger implements RegisterHost {
  /** Servers share all of these. The first holds the tombstones, which say which of the others' values are void. */
  readonly registers: Register[] = [];
  readonly tombstones: Tombstones;
  private readonly parts: LedgerPart[] = [];
  private readonly log: SharedLog;
  private writing = false;
  /** SQLite's count of other processes' commits, when this one last read. */
  private readAt: unknown;
  /** It is set while a large change by another process is being read in slices. */
  private catchingUp: Promise<void> | undefined;
  private reopening: Timer | undefined;
  private closed = false;

  /** With `copiedAt`, the disk takes no writes, and `current` is a copy in memory of the files that had those times. */
  private constructor(
    private current: Database,
    private readonly path: string,
    private readonly use: LedgerUse | undefined,
    private copiedAt?: string,
  ) {
    this.log = new SharedLog(path, use === "server");
    this.tombstones = new Tombstones(this.declare("forgotten"), this.registers);
    if (copiedAt) this.reopening = setTimeout(() => void this.reopen(), REOPEN_MS).unref();
    else this.log.adopt(current);
  }

  /** Throws `UserError`. */
  static async open(dir: string, use?: LedgerUse): Promise<Ledger> {
    const path = join(dir, LEDGER_FILE);
    return new Ledger(await openDatabase(path, LEDGER_FORMAT), path, use);
  }

  /** A server must start even if its disk is full or read-only, and must still honour the revocations. */
  static async openOrCopy(dir: string, use?: LedgerUse): Promise<Ledger> {
    const path = join(dir, LEDGER_FILE);
    return Ledger.open(dir, use).catch(async (error) => {
      if (!diskCause(dir)) throw error;
      return new Ledger(await copyToMemory(path, LEDGER_FORMAT), path, use, "unread");
    });
  }

  /** Gives a feature its register, which has its values after the next read. `kind` is stored, and never changes. */
  declare(kind: string, options: RegisterOptions = {}): Register {
    if (this.registers.some((each) => each.kind === kind)) throw new Error(`The register ${kind} is declared twice.`);
    const register = new Register(kind, this, options, options.large && this.use === "command");
    this.registers.push(register);
    this.readAt = undefined;
    return register;
  }

  attach(part: LedgerPart): void {
    this.parts.push(part);
    this.readAt = undefined;
  }

  database(): Database {
    return this.current;
  }

  cutoffOf(owner: string): number {
    return this.tombstones.cutoffOf(owner);
  }

  /** The disk takes no writes, so what is written now is lost with this process. */
  get readOnly(): boolean {
    return this.copiedAt !== undefined;
  }

  get isClosed(): boolean {
    return this.closed;
  }

  /** Reads all that is new at once, as at the start. */
  load(): void {
    this.read(ALL_ROWS);
  }

  /** Reads what is new. A server reads a large change in slices, and so may not have all of it when this returns. */
  refresh(): void {
    if (!this.read(this.use === "server" ? READ_ROWS : ALL_ROWS)) return;
    this.catchingUp ??= this.catchUp()
      .catch(() => {
        this.readAt = undefined;
      })
      .finally(() => {
        this.catchingUp = undefined;
      });
  }

  /** Resolves when a server has read all that is written, and could write at once. It gives up after a while. */
  async ready(): Promise<void> {
    const deadline = performance.now() + LOCKED_MS;
    while (this.use === "server" && !this.closed && performance.now() < deadline) {
      this.refresh();
      if (this.catchingUp) await this.catchingUp;
      else if (!this.log.isRestarting && this.log.isFree(this.current)) return;
      else await Bun.sleep(10);
    }
  }

  /** Makes a change that will be reported to somebody. It is on the disk when this resolves. Throws `UserError`. */
  async commit<Result>(work: () => Result): Promise<Result> {
    await this.ready();
    const result = this.write(work);
    await this.synced();
    return result;
  }

  /** Resolves when all that has been written is on the disk. Throws `UserError`. */
  async synced(): Promise<void> {
    try {
      if (!this.readOnly) await this.log.synced();
    } catch (error) {
      throw new UserError(`Cannot write ${this.path}: ${messageOf(error)}.`, "disk");
    }
  }

  /** Runs the work in one transaction, which sees the ledger as it stands on the disk. It may be nested. Throws `UserError`. */
  write<Result>(work: () => Result): Result {
    if (this.writing) return work();
    const transaction = this.current.transaction(() => {
      this.read(ALL_ROWS);
      this.writing = true;
      return work();
    });
    let result: Result;
    try {
      result = transaction.immediate();
    } catch (error) {
      throw error instanceof UserError || error instanceof Refused ? error : this.cannotWrite(error);
    } finally {
      this.writing = false;
      this.tombstones.transactionEnded();
      this.readAt = undefined;
    }
    if (!this.readOnly) this.log.wrote(this.current);
    this.read(ALL_ROWS);
    return result;
  }

  /** For a write that may be lost: it is left out if another process holds the lock. Throws. */
  writeIfFree(work: (database: Database) => void): void {
    if (!this.log.isFree(this.current)) return;
    work(this.current);
    if (!this.readOnly) this.log.wrote(this.current);
  }

  flush(): void {
    for (const part of this.parts) part.flush?.();
  }

  /** Deletes what is void. The tombstones go last, since they are what makes the rest void. Throws `UserError`. */
  tidy(): void {
    for (const part of this.parts) part.tidy?.();
    for (const register of this.registers.toReversed()) register.erase();
  }

  close(): void {
    this.flush();
    for (const part of this.parts) part.close?.();
    clearTimeout(this.reopening);
    this.closed = true;
    this.current.close();
  }

  private cannotWrite(error: unknown): UserError {
    const cause = diskCause(dirname(this.path)) ?? messageOf(error);
    return new UserError(
      `Cannot write ${this.path}: ${cause}.`,
      /^SQLITE_BUSY/.test(codeOf(error)) ? "locked" : "disk",
    );
  }

  /** Returns whether a large register has rows left to read. */
  private read(mostRows: number): boolean {
    // What a transaction has written may yet be rolled back.
    if (this.writing) return false;
    const version = this.current.query("PRAGMA data_version").values()[0]?.[0];
    const mustFinishCatchingUp = this.catchingUp && mostRows === ALL_ROWS;
    if (version === this.readAt && !mustFinishCatchingUp) return false;
    this.readAt = version;
    const announcements = this.parts.map((part) => part.read?.());
    const unfinished = this.registers.filter((each) => each.refresh(each.options.large ? mostRows : ALL_ROWS));
    // The registers come first, since a name that is news may be called at once, and by its labels.
    for (const announce of announcements) announce?.();
    return unfinished.length > 0;
  }

  private async catchUp(): Promise<void> {
    for (const register of this.registers.filter(({ options }) => options.large)) {
      do await (pause() ?? null);
      while (!this.closed && register.refresh(READ_ROWS));
    }
  }

  /** Goes back to the disk, or else copies it again, since another user may be able to write there. */
  private async reopen(): Promise<void> {
    const writable = !diskCause(dirname(this.path));
    const times = ["", "-wal"].map((suffix) => statSync(this.path + suffix, { throwIfNoEntry: false })?.mtimeMs).join();
    const open = writable ? openDatabase : copyToMemory;
    const next = writable || times !== this.copiedAt ? await open(this.path, LEDGER_FORMAT).catch(ignore) : undefined;
    const old = this.current;
    if (next && this.tryToMoveTo(next, writable)) {
      old.close();
      this.copiedAt = writable ? undefined : times;
      this.flush();
    } else if (next) {
      this.tryToMoveTo(old, false);
      next.close();
    }
    if (this.readOnly) this.reopening?.refresh();
  }

  /** Writes all that is known here to that database. Returns false if it does not take it. */
  private tryToMoveTo(database: Database, onDisk: boolean): boolean {
    this.current = database;
    this.readAt = undefined;
    try {
      if (onDisk) this.log.adopt(database);
      for (const part of this.parts) part.restart?.();
      for (const register of this.registers) register.restart();
      return true;
    } catch {
      return false;
    }
  }
}
