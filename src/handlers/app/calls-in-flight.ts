import { Wakeup } from "../../base/wait.ts";
import type { DeliveryPlan } from "../../event/types.ts";

/** Marks a call that the node's own code makes to `/self/`. It gets past a swap, since the call that makes it holds that up. */
export const FROM_OWN_CODE: DeliveryPlan = {};

/** While calls wait for an app to close, a reply that is still streaming gets this long, since it may never end. */
export const STREAMS_MS = 3000;

/** The calls that one piece of code has not finished with. */
export class CallsInFlight {
  /** By method: those that have not finished, or whose reply is still being sent. */
  private readonly active = new Map<string, number>();
  private unanswered = 0;
  private readonly changed = new Wakeup();

  began(name: string): void {
    this.active.set(name, (this.active.get(name) ?? 0) + 1);
    this.unanswered++;
  }

  /** The method has returned. Its reply may go on. */
  answered(): void {
    this.unanswered--;
    this.changed.wake();
  }

  ended(name: string): void {
    this.active.set(name, (this.active.get(name) ?? 1) - 1);
    this.changed.wake();
  }

  get names(): string[] {
    return [...this.active].flatMap(([name, count]) => (count ? name : []));
  }

  /** Resolves when they are over, or at the deadline. With `streamsMs`, replies that go on are waited for only so long. */
  async over(deadline: number, streamsMs = Number.POSITIVE_INFINITY): Promise<void> {
    const streamsDeadline = Math.min(deadline, performance.now() + streamsMs);
    while (this.names.length) {
      const left = (this.unanswered ? deadline : streamsDeadline) - performance.now();
      if (left <= 0) return;
      await this.changed.wait(Math.min(left, 60_000));
    }
  }
}
