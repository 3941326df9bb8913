import { createRequire } from "node:module";
import { applyModuleRules, CONFINEMENT_DATA } from "./module-rules.ts";

// Runs first in each worker that the user's code starts. The module is required, since importing it would fix its
// exports before its `Worker` has been wrapped.
applyModuleRules(createRequire("/")("node:worker_threads").getEnvironmentData(CONFINEMENT_DATA));
