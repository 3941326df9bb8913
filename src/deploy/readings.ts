import type { Readings } from "../telemetry/metrics.ts";

export function deploymentReadings(held: number, failing: number): Readings {
  return {
    deployments: { help: "Deployments that this node holds.", value: held },
    deployments_failing: { help: "Those that have stopped on a server, or are crashing on a client.", value: failing },
  };
}
