import { messageOf } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { suggest } from "../config/suggest.ts";
import type { MethodOptions } from "./api.ts";
import type { Schedule } from "./code.ts";
import { unfitForQuery } from "./query.ts";
import { isSchema } from "./schemas.ts";

export function scheduleOf({ schedule }: MethodOptions): Schedule | undefined {
  return typeof schedule === "string" ? { cron: schedule } : schedule && { cron: schedule.cron, tz: schedule.tz };
}

function isSchedule(value: unknown): boolean {
  const { cron, tz = "", ...others } = typeof value === "string" ? { cron: value } : Object(value);
  return typeof cron === "string" && typeof tz === "string" && !Object.keys(others).length;
}

function faultOfSchedule({ cron, tz }: Schedule): string | undefined {
  try {
    return Bun.cron.parse(cron, Date.now(), { tz }) ? undefined : "there is no such day";
  } catch (error) {
    return messageOf(error)
      .replace(/Bun\.cron:? ?/g, "")
      .replace(/\.$/, "");
  }
}

const A_SCHEMA = "a Standard Schema, such as one of zod, valibot or arktype";

const OPTIONS: Record<keyof MethodOptions, [fits: (value: unknown) => boolean, what: string]> = {
  stream: [(value) => typeof value === "boolean", "true or false"],
  concurrency: [(value) => Number.isInteger(value) && Number(value) >= 1, "a whole number from 1 up"],
  timeout: [
    (value) => typeof value === "number" && value > 0 && value <= LIMITS.timeoutSeconds,
    `seconds, up to ${LIMITS.timeoutSeconds}`,
  ],
  local: [(value) => typeof value === "boolean", "true or false"],
  schedule: [isSchedule, 'a cron expression such as "0 2 * * *", or { cron, tz }'],
  summary: [(value) => typeof value === "string", "text"],
  body: [isSchema, A_SCHEMA],
  query: [isSchema, A_SCHEMA],
  returns: [isSchema, A_SCHEMA],
};

/** Returns what is wrong with the options of one method, if anything. */
export function checkOptions(name: string, options: unknown, methods: readonly string[]): string | undefined {
  if (!methods.includes(name)) return `options has "${name}", which is not a method.${suggest(name, methods)}`;
  if (typeof options !== "object" || options === null) return `the options of ${name} must be an object.`;
  const given = options as MethodOptions;
  for (const [key, value] of Object.entries(given)) {
    if (!Object.hasOwn(OPTIONS, key))
      return `${name} has the unknown option "${key}".${suggest(key, Object.keys(OPTIONS))}`;
    const [fits, what] = OPTIONS[key as keyof MethodOptions];
    if (!fits(value)) return `the option ${key} of ${name} must be ${what}.`;
  }
  if (given.body && given.stream)
    return `${name} has the options body and stream, but a stream cannot be checked before the method runs.`;
  if (given.body && /^(get|head)_/.test(name)) return `${name} has the option body, but its verb takes none.`;
  const schedule = scheduleOf(given);
  const unusable = schedule && faultOfSchedule(schedule);
  if (unusable) return `the schedule "${schedule.cron}" of ${name} cannot be used: ${unusable}.`;
  const unfit = given.query && unfitForQuery(given.query);
  return unfit && `the option query of ${name} ${unfit}.`;
}
