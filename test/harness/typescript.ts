import { join } from "node:path";
import { mustExec, ROOT } from "./process.ts";

const bin = (name) => join(ROOT, "node_modules/.bin", name);

/** The strict check of a user's program. */
export const TSC = [
  bin("tsc"),
  "--strict",
  "--noEmit",
  "--allowImportingTsExtensions",
  "--module",
  "preserve",
  "--target",
  "esnext",
];

/** Writes `Api.ts` from the `openapi.json` in this directory. */
export const generateClient = (cwd) =>
  mustExec([bin("swagger-typescript-api"), "generate", "--path", "openapi.json", "--output", "."], { cwd });
