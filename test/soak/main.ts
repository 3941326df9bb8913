import { parseArgs } from "node:util";
import { buildWith, PLANTS } from "./plant.ts";

const text = (fallback) => ({ type: "string", default: fallback });
const { values } = parseArgs({
  options: {
    seconds: text("1200"),
    seed: text("1"),
    clients: text("50"),
    plant: text(""),
    cluster: { type: "boolean" },
  },
});
if (values.plant && !PLANTS[values.plant]) throw new Error(`--plant takes one of: ${Object.keys(PLANTS).join(", ")}`);
if (values.plant) process.env.RESTPIPE_BINARY = buildWith(values.plant);

// The harness reads which binary to run when it is loaded.
const { soak } = await import("./soak.ts");
process.exit((await soak(Number(values.seconds), values.seed, Number(values.clients), values.cluster)) ? 0 : 1);
