import { join } from "node:path";
import { randomHex } from "../base/random.ts";
import type { Settings } from "../config/table.ts";
import { BackgroundFile } from "../storage/background-file.ts";
import { limited } from "../telemetry/log.ts";

/** Events that are lost within this time of each other are reported together. */
const GATHER_MS = 1000;
const RETRY_MS = 30_000;
const logLoss = limited("warn", "deferred events that are lost");

/** Deferred events that have expired or failed for good. */
export interface LostEvents {
  /** It stays the same if they have to be reported again. */
  readonly id: string;
  readonly expired: number;
  readonly failed: number;
  /** The first of them, in words. */
  readonly first: string;
}

/** `restpipe.ROLE.lost.json`. */
interface UnreportedLosses {
  /** They may have been recorded already, so nothing is added to them. */
  readonly sent?: LostEvents | undefined;
  readonly gathered?: LostEvents | undefined;
}

function countIn(given: unknown): number {
  return Math.max(0, Math.floor(Number(given))) || 0;
}

/** One entry of the audit trail, from what a node has reported. */
export function lossInWords(given: unknown): { id: string; count: number; detail: string } {
  const { id, expired, failed, first } = Object(given);
  const late = countIn(expired);
  const bad = countIn(failed);
  const detail = `${late + bad} deferred event(s): ${late} expired, ${bad} failed. The first was ${String(first).slice(0, 300)}`;
  return { id: String(id).slice(0, 32), count: late + bad, detail };
}

/** Keeps count of a node's lost events until the server's audit trail has them, also through a restart. */
export class Losses {
  /** Since the node started. */
  total = 0;
  /** Resolves with whether they have been recorded. */
  report: (lost: LostEvents) => Promise<boolean> = async () => false;
  /** While there is nobody to tell, all that is lost goes into one report. */
  canTell: () => boolean = () => true;
  /** If the disk takes none of this, it is reported from memory. */
  private state: UnreportedLosses;
  readonly file: BackgroundFile<UnreportedLosses>;
  private timer: Timer | undefined;
  private isTelling = false;

  constructor({ dir, role }: Pick<Settings, "dir" | "role">) {
    this.file = new BackgroundFile(join(dir, `restpipe.${role}.lost.json`));
    this.state = this.file.read() ?? {};
  }

  /** `isAudited` says that the trail has an entry of its own for this one. */
  add(state: "expired" | "failed", what: string, isAudited: boolean): void {
    this.total++;
    logLoss(`A deferred event has ${state}: ${what}`);
    if (isAudited) return;
    const gathered = this.state.gathered ?? { id: randomHex(12), expired: 0, failed: 0, first: what };
    this.state = { ...this.state, gathered: { ...gathered, [state]: gathered[state] + 1 } };
    void this.file.write(this.state);
    this.tellAfter(GATHER_MS);
  }

  /** Call it whenever there may newly be somebody to tell. */
  async tell(): Promise<void> {
    if (this.isTelling || !(this.state.sent || this.state.gathered)) return;
    this.isTelling = true;
    for (let lost = await this.next(); lost && (await this.report(lost)); lost = await this.next()) {
      this.state = { ...this.state, sent: undefined };
      await this.file.write(this.state);
      if (this.state.gathered) await Bun.sleep(GATHER_MS);
    }
    this.isTelling = false;
    if (this.state.sent) this.tellAfter(RETRY_MS);
  }

  private async next(): Promise<LostEvents | undefined> {
    const { sent, gathered } = this.state;
    if (sent || !gathered) return sent;
    this.state = { sent: gathered };
    await this.file.write(this.state);
    return gathered;
  }

  private tellAfter(ms: number): void {
    this.timer ??= setTimeout(() => {
      this.timer = undefined;
      if (this.canTell()) void this.tell();
    }, ms).unref();
  }
}
