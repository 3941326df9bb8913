const MOST_SLOTS = 4096;

/**
 * The calls in flight, by frame id. A Map would do, but each time a Map compacts it links its old storage to the new.
 * The garbage collector then takes finished calls for long-lived ones, and the heap swells.
 */
export class CallTable<Call extends { readonly id: number }> {
  size = 0;
  /** A call's slot is the low bits of its id. Ids are given in order, so calls of about the same age do not collide. */
  private slots: (Call | undefined)[] = [undefined];
  /** Calls that lost their slot to a newer one. */
  private displaced: Map<number, Call> | undefined;

  get(id: number): Call | undefined {
    const call = this.slots[id & (this.slots.length - 1)];
    return call?.id === id ? call : this.displaced?.get(id);
  }

  has(id: number): boolean {
    return this.get(id) !== undefined;
  }

  /** Adds a call, whose id must not be in use. */
  add(call: Call): void {
    if (2 * this.size++ > this.slots.length && this.slots.length < MOST_SLOTS) {
      const placed = this.slots;
      this.slots = Array.from({ length: 4 * placed.length }, () => undefined);
      for (const each of placed) if (each) this.place(each);
    }
    this.place(call);
  }

  /** Returns false if the call has already left the table, even if another call now has its id. */
  delete(call: Call): boolean {
    if (!this.holds(call)) return false;
    const slot = call.id & (this.slots.length - 1);
    if (this.slots[slot] === call) this.slots[slot] = undefined;
    else if (this.displaced?.delete(call.id) && !this.displaced.size) this.displaced = undefined;
    this.size--;
    return true;
  }

  holds(call: Call): boolean {
    return this.get(call.id) === call;
  }

  all(): Call[] {
    return [...(this.displaced?.values() ?? []), ...this.slots.filter((call) => call !== undefined)];
  }

  private place(call: Call): void {
    const slot = call.id & (this.slots.length - 1);
    const older = this.slots[slot];
    if (older) this.displaced = (this.displaced ?? new Map<number, Call>()).set(older.id, older);
    this.slots[slot] = call;
  }
}
