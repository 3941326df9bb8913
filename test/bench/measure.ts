import { readFileSync } from "node:fs";
import { join } from "node:path";
import { curl } from "../harness/http.ts";
import { mustExec, tool } from "../harness/process.ts";

export const ROUNDS = Number(process.env.ROUNDS ?? 9);
export const SECONDS = Number(process.env.SECONDS_EACH ?? 2);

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

export const rate = async (...args) => (await wrk(...args)).rate;

function report(title, entries, pick) {
  const medians = Object.fromEntries(entries.map(({ name, values }) => [name, median(values.map(pick))]));
  console.log(`\n${title}`);
  for (const { name, values } of entries) {
    const range = `${figure(Math.min(...values.map(pick)))} to ${figure(Math.max(...values.map(pick)))}`;
    const ratio =
      name === entries[0].name || !medians[name]
        ? ""
        : `first is ${(medians[entries[0].name] / medians[name]).toFixed(2)}x`;
    console.log(`  ${name.padEnd(34)}${figure(medians[name]).padStart(8)}   ${`(${range})`.padEnd(22)}${ratio}`);
  }
  return medians;
}

/**
 * Measures each contestant once to warm it, then in interleaved rounds. Prints the medians with their range, and
 * the first contestant's ratio to each. For measurements with several fields, `title` has one for each.
 */
export async function compare(title, contestants, rounds = ROUNDS) {
  const entries = Object.entries(contestants).map(([name, measure]) => ({ name, measure, values: [] }));
  for (const { measure } of entries) await measure();
  for (let round = 0; round < rounds; round++) for (const { measure, values } of entries) values.push(await measure());
  if (typeof title === "string") return report(title, entries, (value) => value);
  return Object.fromEntries(
    Object.entries(title).map(([field, own]) => [field, report(own, entries, (value) => value[field])]),
  );
}

/** The same measurement of each. */
export const each = (targets, measure) =>
  Object.fromEntries(Object.entries(targets).map(([name, target]) => [name, () => measure(target)]));

export const missed = [];

/** Prints a figure beside what it must reach. */
export function must(what, value, relation, bound) {
  const holds = relation === "at least" ? value >= bound : value <= bound;
  if (!holds) missed.push(what);
  console.log(`  ${holds ? "ok  " : "MISS"} ${what}: ${figure(value)}, must be ${relation} ${figure(bound)}`);
}
