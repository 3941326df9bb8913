import { AggregatorRegistry } from "prom-client";
import { VERSION } from "../base/version.ts";
import { BUCKETS_MS, type CallMeter, type Direction } from "./calls.ts";

/** A number that the node reads off when it is asked. A name that ends in `_total` is a counter. */
export type Readings = Record<string, { readonly help: string; readonly value: number }>;

interface Sample {
  value: number;
  labels: Record<string, string | number>;
  metricName?: string;
}

function metric(name: string, type: string, help: string, values: Sample[]): object {
  return { name: `restpipe_${name}`, type, help, values, aggregator: "first" };
}

function histogram(meter: CallMeter, direction: Direction): Sample[] {
  const { buckets, sumMs } = meter.tallies[direction];
  const name = "restpipe_call_duration_seconds";
  let count = 0;
  const cumulative = buckets.map((inBucket, index): Sample => {
    count += inBucket;
    const bound = BUCKETS_MS[index];
    return {
      metricName: `${name}_bucket`,
      labels: { direction, le: bound === undefined ? "+Inf" : bound / 1000 },
      value: count,
    };
  });
  return [
    ...cumulative,
    { metricName: `${name}_sum`, labels: { direction }, value: sumMs / 1000 },
    { metricName: `${name}_count`, labels: { direction }, value: count },
  ];
}

/**
 * Prometheus's text format. Calls are counted in plain numbers, and the library is loaded only to write them
 * out. Every label value is one of ours, so no peer or caller can add a series.
 */
export function renderMetrics(meter: CallMeter, role: string, readings: Readings): Promise<string> {
  const directions: Direction[] = ["sent", "received"];
  const outcomes = directions.flatMap((direction) =>
    Object.entries(meter.tallies[direction].outcomes).map(([outcome, value]) => ({
      labels: { direction, outcome },
      value,
    })),
  );
  const inflight = directions.map((direction) => ({ labels: { direction }, value: meter.tallies[direction].inflight }));
  const metrics = [
    metric("build_info", "gauge", "The version and role of this node.", [
      { labels: { version: VERSION, role }, value: 1 },
    ]),
    metric("calls_total", "counter", "Calls that have had their reply.", outcomes),
    metric("calls_in_flight", "gauge", "Calls whose reply has not started.", inflight),
    metric(
      "call_duration_seconds",
      "histogram",
      "Time until the reply started.",
      directions.flatMap((each) => histogram(meter, each)),
    ),
    ...Object.entries(readings).map(([name, { help, value }]) =>
      metric(name, name.endsWith("_total") ? "counter" : "gauge", help, [{ labels: {}, value }]),
    ),
  ];
  return AggregatorRegistry.aggregate([metrics]).metrics();
}
