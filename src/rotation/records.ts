import type { KnownKey } from "../identity/names/known-keys.ts";
import { BatchedRecords } from "../storage/batched-records.ts";
import type { Ledger } from "../storage/ledger.ts";
import { Records } from "../storage/records.ts";
import { BY_CLIENT } from "../storage/register.ts";
import type { RotationNotice, RotationPhase, Succession } from "./succession.ts";

/** The fleet's latest change of CA. Only the server with the CA's key writes it. */
export interface RotationRecord extends RotationNotice {
  readonly lineage: readonly Succession[];
  /** The subjects of the two CAs. */
  readonly oldName: string;
  readonly nextName: string;
  /** When the old CA became the fleet's. */
  readonly oldSince: number;
  readonly beganAt: number;
  readonly endedAt?: number | undefined;
  /** Once it is finished: until when a host that was left behind may still move. */
  readonly lateUntil?: number | undefined;
}

/** How far one node has come. */
export interface MoveProgress {
  /** The subject of the new CA, since each change starts anew. */
  readonly of: string;
  /** Whether it last connected with a certificate from the new CA. */
  readonly moved?: boolean | undefined;
  /** The last phase for which it has done everything, and the key that it had then. */
  readonly reached?: RotationPhase | undefined;
  readonly key?: string | undefined;
  readonly cause?: string | undefined;
  /** The key that it is connected with, if the ledger does not know that. */
  readonly stranger?: KnownKey | undefined;
}

/** What a server stores of changes to its CA. A cluster shares both registers. */
export class RotationRecords {
  readonly records: Records<RotationRecord>;
  /** The name of the one record. */
  readonly name = "latest";
  private readonly progress: BatchedRecords<MoveProgress>;

  constructor(ledger: Ledger) {
    this.records = new Records(ledger.declare("rotation"));
    this.progress = new BatchedRecords(ledger, ledger.declare("move", BY_CLIENT));
  }

  get latest(): RotationRecord | undefined {
    return this.records.get(this.name);
  }

  /** When the CA that signs now became the fleet's. */
  get currentSince(): number {
    const { phase, endedAt, oldSince } = this.latest ?? {};
    return (phase === "finished" ? endedAt : oldSince) ?? 0;
  }

  /** Throws `UserError`. */
  set(record: RotationRecord): void {
    this.records.set(this.name, record);
  }

  progressOf(node: string): MoveProgress | undefined {
    const progress = this.progress.get(node);
    return progress?.of === this.latest?.nextName ? progress : undefined;
  }

  /** Throws `UserError`. */
  async note(node: string, { nextName }: RotationRecord, changes: Omit<MoveProgress, "of">): Promise<void> {
    const before = this.progressOf(node);
    const after = { ...before, ...changes, of: nextName };
    if (nextName === this.latest?.nextName && !Bun.deepEquals(before, after)) await this.progress.put(node, after);
  }
}
