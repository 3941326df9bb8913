import type { Ledger } from "./ledger.ts";
import { Records } from "./records.ts";
import type { Register } from "./register.ts";
import { versioned } from "./versioned.ts";

const GATHER_MS = 10;

/** Records of which many are written at about the same time, as when a fleet connects. They share one transaction. */
export class BatchedRecords<Value extends object> {
  private readonly stored: Records<Value>;
  private readonly unsaved = new Map<string, Value>();
  private saving: Promise<void> | undefined;

  constructor(
    private readonly ledger: Ledger,
    register: Register,
  ) {
    this.stored = new Records(register);
  }

  get(name: string): Value | undefined {
    return this.unsaved.get(name) ?? this.stored.get(name);
  }

  /** Resolves once it is on the disk. Throws `UserError`, and then the value is lost. */
  put(name: string, value: Value): Promise<void> {
    this.unsaved.set(name, value);
    this.saving ??= this.save();
    return this.saving;
  }

  private async save(): Promise<void> {
    try {
      await Bun.sleep(GATHER_MS);
      await this.ledger.ready();
      this.stored.register.change(() => Array.from(this.unsaved, ([name, value]) => [name, versioned(value)]));
    } finally {
      this.unsaved.clear();
      this.saving = undefined;
    }
    await this.ledger.synced();
  }
}
