import { isFailure } from "../event/failure.ts";
import type { Reply } from "../event/types.ts";

/** What has crossed one pipe, either way, since the counts were last emptied. */
export class Traffic {
  calls = 0;
  errors = 0;
  /** The time until the reply started, summed over all the calls counted. */
  ms = 0;
  bytesIn = 0;
  bytesOut = 0;
  private emptiedBytes = 0;

  /** Both ways, since the pipe opened. */
  get allBytes(): number {
    return this.emptiedBytes + this.bytesIn + this.bytesOut;
  }

  count(reply: Reply, ms: number): void {
    this.calls++;
    this.ms += ms;
    if (isFailure(reply) || reply.status >= 500) this.errors++;
  }

  /** Returns the counts, in the order of the fields above, and resets them. */
  empty(): [calls: number, errors: number, ms: number, bytesIn: number, bytesOut: number] {
    const { calls, errors, ms, bytesIn, bytesOut } = this;
    this.emptiedBytes = this.allBytes;
    this.calls = this.errors = this.ms = this.bytesIn = this.bytesOut = 0;
    return [calls, errors, ms, bytesIn, bytesOut];
  }
}
