import { readFileSync } from "node:fs";
import { join } from "node:path";
import { curl } from "../harness/http.ts";
import { mustExec, tool } from "../harness/process.ts";

export const ROUNDS = Number(process.env.ROUNDS ?? 15);
export const SECONDS = Number(process.env.SECONDS_EACH ?? 1);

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

const quantile = (values, share) => values.toSorted((a, b) => a - b)[Math.round(share * (values.length - 1))];
const spread = (values, format = figure) => `(${format(quantile(values, 0.25))} to ${format(quantile(values, 0.75))})`;

/** By name, the medians. `ratio` is the median of one contestant's ratio to another within each round. */
function report(title, entries, pick) {
  const series = Object.fromEntries(entries.map(({ name, values }) => [name, values.map(pick)]));
  const ratios = (a, b) => series[a].map((value, round) => value / series[b][round]);
  const [{ name: first }] = entries;
  console.log(`\n${title}`);
  for (const [name, values] of Object.entries(series)) {
    const paired =
      name === first || values.includes(0)
        ? ""
        : `first is ${median(ratios(first, name)).toFixed(2)}x ${spread(ratios(first, name), (each) => each.toFixed(2))}`;
    console.log(`  ${name.padEnd(34)}${figure(median(values)).padStart(8)}   ${spread(values).padEnd(22)}${paired}`);
  }
  const medians = Object.fromEntries(Object.entries(series).map(([name, values]) => [name, median(values)]));
  return Object.defineProperties(medians, {
    ratios: { value: ratios },
    ratio: { value: (a, b) => median(ratios(a, b)) },
  });
}

/**
 * Measures each contestant once to warm it, then in rounds whose order turns. Prints the medians with their quartiles, and
 * the first contestant's ratio to each. For measurements with several fields, `title` has one for each.
 */
export async function compare(title, contestants, rounds = ROUNDS) {
  const entries = Object.entries(contestants).map(([name, measure]) => ({ name, measure, values: [] }));
  for (const { measure } of entries) await measure();
  for (let round = 0; round < rounds; round++)
    for (const { measure, values } of round % 2 ? entries.toReversed() : entries) values.push(await measure());
  if (typeof title === "string") return report(title, entries, (value) => value);
  return Object.fromEntries(
    Object.entries(title).map(([field, own]) => [field, report(own, entries, (value) => value[field])]),
  );
}

/** The same measurement of each. */
export const each = (targets, measure) =>
  Object.fromEntries(Object.entries(targets).map(([name, target]) => [name, () => measure(target)]));

/** Prints a figure beside what we would like it to be. A miss fails nothing. */
export function goal(what, value, relation, bound) {
  const holds = relation === "at least" ? value >= bound : value <= bound;
  console.log(`  ${holds ? "met " : "miss"} ${what}: ${figure(value)}, and the goal is ${relation} ${figure(bound)}`);
}

export const regressions = [];
const LEAST_NOISE = 0.05;

/**
 * For a comparison of `restpipe`, `its twin` and `the release`. The first two are one build, so what differs between them is
 * noise: their own difference, and three standard errors of a median of these rounds.
 */
export function guard(what, { ratios }, better = "higher") {
  const logs = (a, b) => ratios(a, b).map((ratio) => Math.log(ratio) * (better === "higher" ? 1 : -1));
  const twins = logs("restpipe", "its twin");
  const deviation = (quantile(twins, 0.75) - quantile(twins, 0.25)) / 1.349;
  const noise = Math.max(LEAST_NOISE, Math.abs(median(twins)) + (3 * 1.253 * deviation) / Math.sqrt(twins.length));
  const gain = median([...logs("restpipe", "the release"), ...logs("its twin", "the release")]);
  if (gain < -noise) regressions.push(what);
  const percent = (log) => `${(100 * Math.expm1(Math.abs(log))).toFixed(0)}%`;
  console.log(
    `  ${gain < -noise ? "FAIL" : "ok  "} ${percent(gain)} ${gain < 0 ? "worse" : "better"} than the release, with noise of ${percent(noise)}`,
  );
}

export const under = (urls, path) => Object.fromEntries(Object.entries(urls).map(([name, url]) => [name, url + path]));
