import type { Register } from "./register.ts";
import { readVersioned, versioned } from "./versioned.ts";

/** A register whose values are versioned JSON objects. One that is malformed or newer counts as missing. */
export class Records<Value extends object> {
  readonly byName = new Map<string, Value>();

  constructor(readonly register: Register) {
    register.listeners.push((changed) => {
      for (const { name, value } of changed) {
        const record = readVersioned<Value>(value);
        if (record) this.byName.set(name, record);
        else this.byName.delete(name);
      }
    });
  }

  get(name: string): Value | undefined {
    return this.byName.get(name);
  }

  /** Throws `UserError`. */
  set(name: string, value: Value | undefined): void {
    this.register.change(() => [[name, value ? versioned(value) : null]]);
  }
}
