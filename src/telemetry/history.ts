import type { CallMeter, Direction } from "./calls.ts";

/** The calls of one stretch of time. Rates are per second, and a latency in ms is missing where there was no call. */
export interface Point {
  readonly time: number;
  readonly sent: number;
  readonly received: number;
  readonly median: number | undefined;
  readonly p99: number | undefined;
  /** Failures of handlers, and of restpipe. */
  readonly handler: number;
  readonly restpipe: number;
}

interface Totals {
  readonly at: number;
  readonly buckets: Record<Direction, readonly number[]>;
  readonly sumsMs: readonly number[];
  readonly handler: number;
  readonly restpipe: number;
}

const SPANS = { minute: { everySeconds: 1, points: 60 }, hour: { everySeconds: 10, points: 360 } } as const;

function sum(values: readonly number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

/**
 * Estimates a quantile as the mean of the calls in the bucket that it falls in. A bucket is too wide to interpolate in.
 */
function quantile(share: number, counts: readonly number[], sumsMs: readonly number[]): number | undefined {
  let rank = share * sum(counts);
  for (const [index, count] of rank ? counts.entries() : []) {
    if (rank <= count) return (sumsMs[index] ?? 0) / count;
    rank -= count;
  }
  return undefined;
}

function pointBetween(before: Totals, now: Totals): Point {
  const seconds = (now.at - before.at) / 1000;
  const grown = (way: Direction): number[] =>
    now.buckets[way].map((count, at) => count - (before.buckets[way][at] ?? 0));
  const sent = grown("sent");
  const received = grown("received");
  const counts = sent.map((count, at) => count + (received[at] ?? 0));
  const sumsMs = now.sumsMs.map((ms, at) => ms - (before.sumsMs[at] ?? 0));
  return {
    time: Date.now(),
    sent: sum(sent) / seconds,
    received: sum(received) / seconds,
    median: quantile(0.5, counts, sumsMs),
    p99: quantile(0.99, counts, sumsMs),
    handler: (now.handler - before.handler) / seconds,
    restpipe: (now.restpipe - before.restpipe) / seconds,
  };
}

/** A node's last minute and last hour, for the page. */
export class CallHistory {
  readonly points: Record<keyof typeof SPANS, Point[]> = { minute: [], hour: [] };

  constructor(private readonly meter: CallMeter) {
    for (const span of ["minute", "hour"] as const) {
      let last = this.totals();
      const sample = (): void => {
        const now = this.totals();
        if (this.points[span].push(pointBetween(last, now)) > SPANS[span].points) this.points[span].shift();
        last = now;
      };
      setInterval(sample, SPANS[span].everySeconds * 1000).unref();
    }
  }

  private totals(): Totals {
    const { sent, received } = this.meter.tallies;
    const both = (outcome: keyof typeof sent.outcomes): number => sent.outcomes[outcome] + received.outcomes[outcome];
    const buckets = { sent: [...sent.buckets], received: [...received.buckets] };
    const sumsMs = sent.bucketSumsMs.map((ms, at) => ms + (received.bucketSumsMs[at] ?? 0));
    return {
      at: performance.now(),
      buckets,
      sumsMs,
      handler: both("threw") + both("no_handler"),
      restpipe: both("refused"),
    };
  }
}
