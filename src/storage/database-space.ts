import type { Database } from "bun:sqlite";
import { rmSync, statSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { messageOf } from "../base/errors.ts";
import { Refused } from "../event/failure.ts";
import { clearFault, setFault } from "../telemetry/faults.ts";
import { backupUnderWay } from "./checkpoints.ts";
import { diskCause, freeBytes } from "./disk.ts";
import { PRIVATE } from "./files.ts";
import { attempt, loggedBytes, type WriteAheadLog } from "./write-ahead-log.ts";

const MiB = 1024 * 1024;
/** Kept in a file beside the database, and spent when something else has filled the disk. */
const RESERVE_BYTES = 512 * 1024;
/** What new work must leave free, for finishing the old. */
const MARGIN_BYTES = 512 * 1024;
/** Asking the disk costs a system call, so with this much free it is asked only as the room is used up. */
const PLENTY_BYTES = 256 * MiB;
const LOG_BYTES = 8 * MiB;
/** Free pages that are kept for the next events, and that are handed back in one step. */
const PAGES = { kept: 64, step: 512 };
/** A database from before space was handed back is rewritten once, when it holds no more than this. */
const REWRITE_BYTES = 8 * MiB;

/** Returns false if there was none. */
export function spendReserve(path: string): boolean {
  try {
    rmSync(`${path}-reserve`);
    return true;
  } catch {
    return false;
  }
}

/** Deleting rows takes disk space too. This keeps enough free for that, and returns unused pages to the file system. */
export class DatabaseSpace {
  private reserved = false;
  /** When the disk was last asked. */
  private free = Number.POSITIVE_INFINITY;
  /** Bytes that may still be taken on before the disk is asked again. */
  private allowance = 0;
  private state: "tidy" | "written" | "quiet" = "quiet";

  constructor(
    private readonly database: Database,
    private readonly log: WriteAheadLog,
    private readonly path: string,
    private readonly what: string,
    private readonly refused: string,
  ) {
    this.restoreReserve();
    if (!this.reserved) this.report("the disk is full");
  }

  /** Throws `Refused`. A row is written twice, first to the log. */
  checkRoom(bytes: number): void {
    const needed = 2 * bytes + 32 * 1024;
    if (this.allowance < needed) {
      this.restoreReserve();
      this.allowance = this.reserved ? this.look() - MARGIN_BYTES - loggedBytes(this.path) : 0;
    }
    if (this.allowance < needed) {
      // A large body that does not fit says little about the next.
      if (this.allowance < MiB) this.report("the disk is full");
      throw new Refused("InsufficientStorage", `There is no room for it in ${this.what}, because the disk is full.`);
    }
    this.allowance -= needed;
  }

  /** Nothing may be written until what it returns has resolved. */
  wrote(): Promise<unknown> | undefined {
    this.state = "written";
    // Left to itself, the log would take a small disk's room for many copies of the same few pages.
    const most = Math.min(LOG_BYTES, this.free < PLENTY_BYTES ? this.look() / 8 : LOG_BYTES);
    return !backupUnderWay() && loggedBytes(this.path) > most ? this.log.checkpoint() : undefined;
  }

  /** Call it after a write has failed. Returns true if trying that again may help. */
  async makeRoom(): Promise<boolean> {
    const spent = freeBytes(dirname(this.path)) < RESERVE_BYTES && spendReserve(this.path);
    if (spent) this.reserved = false;
    this.allowance = 0;
    return (await this.log.checkpoint()) || spent;
  }

  failed(error: unknown): Refused {
    this.report(diskCause(dirname(this.path)) ?? messageOf(error));
    return new Refused("InsufficientStorage", `Cannot write to the state directory: ${messageOf(error)}.`);
  }

  /** Called now and then, between writes. It works only when they have paused, or the disk is tight. */
  async tidy(): Promise<void> {
    const free = this.look();
    if (free < PLENTY_BYTES) this.allowance = 0;
    if (this.state === "written" && free >= PLENTY_BYTES) this.state = "quiet";
    else if (this.state !== "tidy" && !backupUnderWay()) this.state = (await this.shrink(free)) ? "quiet" : "tidy";
    if (!this.reserved) this.restoreReserve();
    if (!this.reserved) this.report(diskCause(dirname(this.path)) ?? "the disk is full");
    else if (free > MARGIN_BYTES + MiB) clearFault(`${this.path} space`, `There is room in ${this.what} again`);
  }

  private look(): number {
    this.free = freeBytes(dirname(this.path));
    return this.free;
  }

  /** Returns true if there is more to do. */
  private async shrink(free: number): Promise<boolean> {
    const [spare = 0, all = 0, mode] = ["freelist_count", "page_count", "auto_vacuum"].map((name) =>
      Number(this.database.query(`PRAGMA ${name}`).values()[0]?.[0]),
    );
    const used = (all - spare) * 4096;
    const step = Math.min(spare - PAGES.kept, PAGES.step, Math.max(16, Math.floor(free / 3 / 4096)));
    if (step > 0 && mode) attempt(this.database, `PRAGMA incremental_vacuum(${step})`);
    else if (step > 0 && used < Math.min(REWRITE_BYTES, free / 3)) this.rewrite();
    return (loggedBytes(this.path) > 0 && !(await this.log.checkpoint())) || (step > 0 && mode !== 0);
  }

  private rewrite(): void {
    for (const sql of ["PRAGMA temp_store = MEMORY", "PRAGMA auto_vacuum = INCREMENTAL", "VACUUM"])
      attempt(this.database, sql);
  }

  private restoreReserve(): void {
    const path = `${this.path}-reserve`;
    try {
      this.reserved = statSync(path, { throwIfNoEntry: false })?.size === RESERVE_BYTES;
      if (this.reserved || freeBytes(dirname(path)) < RESERVE_BYTES + MARGIN_BYTES) return;
      // Random, so that a file system that compresses keeps the room too.
      writeFileSync(path, crypto.getRandomValues(new Uint8Array(RESERVE_BYTES)), { mode: PRIVATE });
      this.reserved = true;
    } catch {
      spendReserve(this.path);
    }
  }

  private report(cause: string): void {
    setFault(`${this.path} space`, `${this.refused}, because ${this.what} cannot grow: ${cause}. Direct calls go on.`);
  }
}
