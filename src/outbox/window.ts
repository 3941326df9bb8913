import { LIMITS } from "../base/limits.ts";
import { ANY_OF } from "../base/selector.ts";
import type { Row, SizedRow } from "./schema.ts";
import type { Store } from "./store.ts";

const FIRST_SIZE = 8;
const GROWTH = 4;
const LARGEST_EVENT_BYTES = 16 * 1024;
/** An event that waits in a window must neither expire nor time out there. */
const LEAST_LIFE_MS = 60_000;
const LEAST_TIMEOUT_MS = 5000;
const LONGEST_REST = 256;

/**
 * Chooses the events that one queue sends together. A window grows while its receiver runs all of it in time. A slow
 * handler, or a receiver that takes no windows, soon gets one event at a time, so that little is sent in vain.
 */
export class DeliveryWindow {
  private size = FIRST_SIZE;
  /** How many events are still to be sent alone, and how many that was last time. */
  private rest = { left: 0, last: 0 };

  constructor(
    private readonly store: Pick<Store, "upcoming">,
    private readonly mostAttempts: number,
  ) {}

  /** The events that are to go with this one, which is the first of its queue. */
  behind(first: Row): Row[] {
    if (this.rest.left > 0) this.rest.left--;
    if (this.rest.left > 0 || first.job || first.owner || first.queue.startsWith(ANY_OF)) return [];
    const rows = this.store.upcoming(first.queue, this.size);
    let bytes = 0;
    const end = rows.findIndex((row) => {
      bytes += row.size;
      return bytes > LIMITS.windowBytes || !this.fits(row, first);
    });
    return rows[0]?.seq === first.seq ? rows.slice(1, end < 0 ? undefined : end) : [];
  }

  /** Of so many events behind the first, so many have finished. */
  learn(sent: number, finished: number): void {
    if (!sent) return;
    const size = finished === sent ? Math.max(this.size, GROWTH * (sent + 1)) : finished + 1;
    this.size = Math.min(Math.max(size, 2), LIMITS.windowEvents);
    const last = finished ? 0 : Math.min(2 * this.rest.last || 2, LONGEST_REST);
    this.rest = { left: last, last };
  }

  /**
   * Whatever may be withdrawn from outside its queue is sent alone: the events of a job or a scoped token, and restpipe's
   * own. So is one whose attempts are running out, since a window that is lost costs each of its events one.
   */
  private fits(row: SizedRow, first: Row): boolean {
    const isPlain = !row.job && !row.owner && !row.held && row.target === first.target && !row.call.includes(" @");
    const hasTime = row.expires > Date.now() + LEAST_LIFE_MS && row.timeoutMs >= LEAST_TIMEOUT_MS;
    return isPlain && hasTime && row.size <= LARGEST_EVENT_BYTES && row.attempts + 2 < this.mostAttempts;
  }
}
