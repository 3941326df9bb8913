import { readFileSync } from "node:fs";
import { join } from "node:path";
import { curl } from "../harness/http.ts";
import { mustExec, tool } from "../harness/process.ts";

export const ROUNDS = Number(process.env.ROUNDS ?? 5);
/** For figures that lie within the noise of a shared host from their targets. */
export const MANY_ROUNDS = 3 * ROUNDS;
export const SECONDS = Number(process.env.SECONDS_EACH ?? 3);

/** Calls per second, and latencies in microseconds. Throws unless every reply had this status and size. */
export async function wrk(url, size, { connections = 64, seconds = SECONDS, status = 200, header } = {}) {
  const flags = ["-t1", `-c${connections}`, `-d${seconds}s`, "--timeout", "20s", ...(header ? ["-H", header] : [])];
  const output = await mustExec([
    tool("wrk"),
    ...flags,
    "-s",
    join(import.meta.dir, "check.lua"),
    url,
    "--",
    status,
    size,
  ]);
  const result = JSON.parse(output.trim().split("\n").at(-1));
  if (result.failed || !result.rate) throw new Error(`${result.failed} replies from ${url} were wrong:\n${output}`);
  return result;
}

/** MB/s. Throws unless the whole body came. */
export async function download(url, size) {
  const output = await mustExec(curl("-o", "/dev/null", "-w", "%{http_code} %{size_download} %{time_total}", url));
  const [status, bytes, seconds] = output.split(" ").map(Number);
  if (status !== 200 || bytes !== size) throw new Error(`${url} answered ${status} with ${bytes} bytes`);
  return size / seconds / 1e6;
}

export const median = (values) => values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)];

export function cpuSeconds({ pid }) {
  const fields = readFileSync(`/proc/${pid}/stat`, "utf8").split(") ")[1].split(" ");
  return (Number(fields[11]) + Number(fields[12])) / 100;
}

export const figure = (value) => value.toLocaleString("en", { maximumSignificantDigits: 3 });

/**
 * Measures each contestant once to warm it, then in interleaved rounds. Prints the medians with their range, and
 * the first contestant's ratio to each.
 */
export async function compare(title, contestants, rounds = ROUNDS) {
  const entries = Object.entries(contestants).map(([name, measure]) => ({ name, measure, values: [] }));
  for (const { measure } of entries) await measure();
  for (let round = 0; round < rounds; round++) for (const { measure, values } of entries) values.push(await measure());
  console.log(`\n${title}${rounds === ROUNDS ? "" : ` (${rounds} rounds)`}`);
  for (const { name, values } of entries) {
    const range = `${figure(Math.min(...values))} to ${figure(Math.max(...values))}`;
    const ratio =
      name === entries[0].name ? "" : `first is ${(median(entries[0].values) / median(values)).toFixed(2)}x`;
    console.log(`  ${name.padEnd(34)}${figure(median(values)).padStart(8)}   ${`(${range})`.padEnd(22)}${ratio}`);
  }
  return Object.fromEntries(entries.map(({ name, values }) => [name, median(values)]));
}

export const missed = [];

/** Prints a figure beside what it must reach. */
export function must(what, value, relation, bound) {
  const holds = relation === "at least" ? value >= bound : value <= bound;
  if (!holds) missed.push(what);
  console.log(`  ${holds ? "ok  " : "MISS"} ${what}: ${figure(value)}, must be ${relation} ${figure(bound)}`);
}
