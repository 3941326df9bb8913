import { readFileSync } from "node:fs";
import { fixture } from "./process.ts";

export const ACCIDENTS = ["--handler", fixture("accidents.ts")];

/** A process that has ended and that nobody has reaped does not count. */
export function isRunning(pid) {
  try {
    return !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, "utf8"));
  } catch {
    return false;
  }
}
