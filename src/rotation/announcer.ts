import { X509Certificate } from "node:crypto";
import { type BackoffPolicy, backoffMs } from "../base/backoff.ts";
import { ignore, messageOf } from "../base/errors.ts";
import { Gate } from "../base/gate.ts";
import { LIMITS } from "../base/limits.ts";
import { shortened } from "../base/shorten.ts";
import { askControl } from "../event/create.ts";
import { type KnownKey, type KnownKeys, knownKeyOf } from "../identity/names/known-keys.ts";
import type { Pipe } from "../pipe/pipe.ts";
import type { RotationRecord, RotationRecords } from "./records.ts";
import { ROTATION_LEVEL, type RotationNotice } from "./succession.ts";

/** Each host that moves makes a key, has it signed, and connects twice. */
const HOSTS_AT_ONCE = 16;
const ANSWER_MS = 60_000;
const AGAIN: BackoffPolicy = { firstMs: 2000, longestMs: 3_600_000, factor: 2, jitter: 0.25 };

export function noticeOf({ succession, phase, renunciation }: RotationRecord): RotationNotice {
  return { succession, phase, renunciation };
}

/** On a server: tells its clients of a change of CA until each has done its part, and records how far each has come. */
export class RotationAnnouncer {
  private readonly turns = new Gate(HOSTS_AT_ONCE, Number.POSITIVE_INFINITY);
  /** The record that each pipe is being told of. */
  private readonly telling = new WeakMap<Pipe, RotationRecord>();

  constructor(
    private readonly rotation: RotationRecords,
    private readonly keys: KnownKeys,
  ) {}

  /** `isNew` says that the pipe has just opened. */
  tell(pipe: Pipe, isNew: boolean): void {
    const record = this.rotation.latest;
    if (!record || this.telling.get(pipe) === record) return;
    this.telling.set(pipe, record);
    const shown = knownKeyOf(new X509Certificate(pipe.certificate?.der ?? ""));
    const { reached, key } = this.rotation.progressOf(pipe.peer.name) ?? {};
    const isDone = reached === record.phase && key === shown.key;
    if (record.phase === "finished" && shown.ca === record.oldName)
      pipe.dismiss({ code: "certificate", reason: "the fleet has left the CA of this client's certificate" });
    else if (!isDone && pipe.peerLevel >= ROTATION_LEVEL) this.keepTelling(pipe, record, shown, isNew).catch(ignore);
  }

  private async keepTelling(pipe: Pipe, record: RotationRecord, shown: KnownKey, isNew: boolean): Promise<void> {
    const { name } = pipe.peer;
    const { phase, lineage } = record;
    const isCurrent = (): boolean => pipe.state === "open" && this.telling.get(pipe) === record;
    const note = (changes: Parameters<RotationRecords["note"]>[2]): void =>
      void (isCurrent() && this.rotation.note(name, record, changes).catch(ignore));
    const moved = shown.ca === record.nextName;
    const isKnown = this.keys.of(name, record.oldName, record.oldSince).some(({ key }) => key === shown.key);
    const isStranger = shown.ca === record.oldName && !isKnown;
    note({ moved, reached: undefined, cause: undefined, stranger: isStranger ? shown : undefined });
    // A host that has joined under the new CA must have the lineage before any deployment's order.
    const waitsItsTurn = !(isNew && moved);
    for (let tries = 0; isCurrent(); tries++) {
      if (waitsItsTurn) await this.turns.enter();
      try {
        if (!isCurrent()) return;
        await askControl((event) => pipe.call(event), "rotation", { ...noticeOf(record), lineage }, ANSWER_MS);
        // A host's word that it has changed sides counts only once it connects from there.
        if (moved !== (phase === "aborted")) note({ reached: phase, key: shown.key, cause: undefined });
        return;
      } catch (error) {
        note({ cause: shortened(messageOf(error), LIMITS.faultCharacters) });
      } finally {
        if (waitsItsTurn) this.turns.leave();
      }
      await new Promise((resolve) => setTimeout(resolve, backoffMs(AGAIN, tries)).unref());
    }
  }
}
