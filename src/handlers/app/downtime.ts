import { backoffMs } from "../../base/backoff.ts";
import { Refused, refuse } from "../../event/failure.ts";
import type { PipeEvent, Reply } from "../../event/types.ts";
import { Waiting } from "../../event/waiting.ts";

// What code in this process and code in another share while they take no calls.

/** The pause before a restart doubles with each failure, and starts over once the code has lasted for `steady`. */
export const PAUSE_MS = { first: 100, afterCrash: 10_000, afterLoadFailure: 30_000, steady: 30_000 };
/** A node waits this long for its handler to load and to open before it goes on starting. */
export const START_MS = 5000;
const READY = ["ready"];

/** Why no code takes calls. */
export interface Outage {
  readonly why: string;
  /** Without this, waiting for the next start would be in vain. */
  readonly passing: boolean;
  /** It is a swap or a start, which takes as long as the hooks do. So calls wait for longer than `--wait`. */
  readonly planned?: boolean;
}

export const SWAPPING: Outage = { why: "It is being replaced or restarted.", passing: true, planned: true };
export const OPENING: Outage = { why: "Its open_hook is still running.", passing: true, planned: true };

export function restartPauseMs({ passing }: Outage, earlierFailures: number): number {
  const longestMs = passing ? PAUSE_MS.afterCrash : PAUSE_MS.afterLoadFailure;
  return backoffMs({ firstMs: PAUSE_MS.first, longestMs }, earlierFailures);
}

export interface DowntimeSource {
  /** Nothing while calls are taken. */
  outage(): Outage | undefined;
  /** How long a call waits in an outage that was not planned. */
  patienceMs(event: PipeEvent): number;
  /** The message for a call that has waited in vain. */
  refusalFor(event: PipeEvent): string;
}

/** The calls that wait for code to come up. */
export class WaitingCalls {
  private readonly waiting = new Waiting();

  constructor(private readonly source: DowntimeSource) {}

  /** Call it whenever the outage ends or changes. */
  wake(): void {
    this.waiting.wakeAll();
  }

  /** Resolves with nothing once calls are taken, or with a refusal. */
  async wait(event: PipeEvent): Promise<Reply | undefined> {
    const { lifetime, plan } = event;
    const { source } = this;
    const started = performance.now();
    const longestMs = Math.min(plan.waitMs || Number.POSITIVE_INFINITY, source.patienceMs(event));
    const plannedMs = 0.9 * lifetime.remainingMs;
    try {
      for (let outage = source.outage(); outage?.passing && !lifetime.ending; outage = source.outage()) {
        const left = started + (outage.planned ? plannedMs : longestMs) - performance.now();
        if (left < 1) break;
        await this.waiting.for(READY, left, lifetime);
      }
    } catch (error) {
      if (error instanceof Refused) return refuse(event, error.kind, error.message);
    }
    return source.outage() ? refuse(event, "Unavailable", source.refusalFor(event)) : undefined;
  }
}
