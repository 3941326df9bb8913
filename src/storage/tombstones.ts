import { Records } from "./records.ts";
import type { Register } from "./register.ts";
import { versioned } from "./versioned.ts";

/** The owners that have been forgotten. Every value that belongs to one is void up to the stamp of its tombstone. */
export class Tombstones {
  /** They hear of the owners that have been forgotten, here or elsewhere, once their values have been dropped. */
  readonly listeners: ((owners: readonly string[]) => void)[] = [];
  private readonly records: Records<object>;
  /** The stamps of this transaction's tombstones, so that what it goes on to write is not void. */
  private readonly uncommitted = new Map<string, number>();

  /** `registers` are all those of the ledger. */
  constructor(
    readonly register: Register,
    private readonly registers: readonly Register[],
  ) {
    this.records = new Records(register);
    register.listeners.push((changed) => {
      const owners = changed.flatMap(({ name, value }) => (value ? name : []));
      if (!owners.length) return;
      for (const each of registers) each.dropVoidOf(owners);
      for (const listener of this.listeners) listener(owners);
    });
  }

  /** What a tombstone says is up to whoever has set it. */
  get<Content extends object>(owner: string): Content | undefined {
    return this.records.get(owner) as Content | undefined;
  }

  /** All that was said of the owner up to this time is void. */
  cutoffOf(owner: string): number {
    return this.uncommitted.get(owner) ?? this.register.get(owner)?.stamp ?? 0;
  }

  /** Call it within a transaction. Its stamp is past those of the owner's values, whichever clock wrote them. */
  set(owner: string, content: object): void {
    const stamps = this.registers.map((register) => register.lastStampOf(owner));
    const stamp = Math.max(Date.now(), this.cutoffOf(owner) + 1, ...stamps);
    this.register.merge([{ name: owner, value: versioned(content), stamp }]);
    this.uncommitted.set(owner, stamp);
  }

  transactionEnded(): void {
    this.uncommitted.clear();
  }
}
