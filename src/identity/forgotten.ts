import type { NameState } from "../base/names.ts";
import { versioned } from "../storage/versioned.ts";
import { Records, type Register } from "./registers.ts";

/** A name that has been forgotten. All that was said of it up to the record's stamp is void. */
export interface Tombstone {
  /** Certificates below this are refused. The name is known again once this has been granted. */
  readonly generation: number;
  /** It was ephemeral and stayed away, so its host may join again. */
  readonly lapsed?: boolean | undefined;
  /** An ephemeral certificate is refused unless its name is known, so this record can go once the other servers have it. */
  readonly passing?: boolean | undefined;
}

/** The names that have been forgotten. */
export class ForgottenNames {
  private readonly records: Records<Tombstone>;
  /** When this process heard of each of the passing ones. */
  readonly passing = new Map<string, number>();
  /** So that what the same transaction goes on to write is not void. */
  private readonly uncommitted = new Map<string, number>();

  constructor(readonly register: Register) {
    this.records = new Records(register);
    register.listeners.push((changed) => {
      for (const { name } of changed) {
        this.passing.delete(name);
        if (this.get(name)?.passing) this.passing.set(name, performance.now());
      }
    });
  }

  get(name: string): Tombstone | undefined {
    return this.records.get(name);
  }

  /** Up to when all that was said of a name is void. */
  readonly cutoff = (name: string): number => this.uncommitted.get(name) ?? this.register.get(name)?.stamp ?? 0;

  hides({ name, granted }: NameState): boolean {
    return granted < (this.get(name)?.generation ?? -1);
  }

  set(name: string, tombstone: Tombstone, atLeast: number): void {
    const stamp = Math.max(Date.now(), atLeast, this.cutoff(name) + 1);
    this.register.merge([{ name, value: versioned(tombstone), stamp }]);
    this.uncommitted.set(name, stamp);
  }

  /** The transaction is over. */
  settled(): void {
    this.uncommitted.clear();
  }
}
