import { readFileSync } from "node:fs";
import { classOf, messageOf, summaryOf } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { shortened } from "../../base/shorten.ts";
import { DAY_MS, isoTime } from "../../base/time.ts";
import { isBytes } from "../../event/body.ts";
import { FRONT } from "../../event/callers.ts";
import { createEvent } from "../../event/create.ts";
import { CODE, exceptionOf, failure, isUnsuccessful } from "../../event/failure.ts";
import { Lifetime } from "../../event/lifetime.ts";
import type { ScheduleStatus } from "../../event/schedule-status.ts";
import type { Reply, Route } from "../../event/types.ts";
import { PRIVATE, replaceFileLater } from "../../storage/files.ts";
import { readVersioned, versioned } from "../../storage/versioned.ts";
import { clearFault, setFault } from "../../telemetry/faults.ts";
import { log } from "../../telemetry/log.ts";
import { type OwnedMethod, type Schedule, splitName } from "../code.ts";

/** The clock is looked at this often, since it may be set or the host may sleep at any time. */
const LOOK_MS = 500;
/** A run that found its handler down is tried again after this long. */
const RETRY_MS = 5000;
const MOST_RECORDS = 1000;

type LastRun = NonNullable<ScheduleStatus["last"]>;

/** What is kept of one method's schedule. */
interface ScheduleRecord extends Schedule {
  /** No time up to this one is still to be run. */
  readonly doneUntil: number;
  readonly last?: LastRun | undefined;
}

/** `restpipe.ROLE.schedules.json`, by method. */
interface StoredSchedules {
  readonly methods: Readonly<Record<string, ScheduleRecord>>;
}

/** Where a scheduler keeps its records. `write` resolves when they are on the disk. */
export interface ScheduleStore {
  read(): string | null;
  write(text: string): Promise<void>;
}

export function scheduleFile(path: string): ScheduleStore {
  return {
    read(): string | null {
      try {
        return readFileSync(path, "utf8");
      } catch {
        return null;
      }
    },
    write: (text) => replaceFileLater(path, text, PRIVATE),
  };
}

function nextAfter({ cron, tz }: Schedule, time: number): number {
  return Bun.cron.parse(cron, time, { tz })?.getTime() ?? Number.POSITIVE_INFINITY;
}

function faultNameOf(method: string): string {
  return `the schedule of ${method}`;
}

function outcomeOf(reply: Reply): Pick<LastRun, "outcome" | "cause"> {
  if (!isUnsuccessful(reply)) return { outcome: "ok" };
  const exception = exceptionOf(reply);
  const cause = exception
    ? `${exception.class}: ${exception.message}`
    : `It answered ${reply.status}, with the code ${reply.code}.`;
  return {
    outcome: reply.delivery === "unknown" ? "unknown" : "failed",
    cause: shortened(cause, LIMITS.faultCharacters),
  };
}

/**
 * Calls the methods that have a schedule. However many of a method's times have passed since its last run began, because
 * the host was off or that run was long, it then runs once.
 */
export class Scheduler {
  private readonly records: Map<string, ScheduleRecord>;
  /** By the methods that are in force: when each is next due. */
  private due = new Map<string, number>();
  private specs = new Map<string, OwnedMethod>();
  private readonly running = new Set<string>();
  private readonly timer = setInterval(() => this.look(), LOOK_MS).unref();
  private saving: Promise<void> = Promise.resolve();
  private stopped = false;

  /** `route` leads to the node's own methods. `changed` hears when `statuses` has. */
  constructor(
    private readonly store: ScheduleStore,
    private readonly route: Route,
    private readonly changed: () => void,
  ) {
    const stored = Object.entries(readVersioned<StoredSchedules>(store.read())?.methods ?? {});
    const cutShort = {
      outcome: "unknown",
      cause: "The node ended while it ran. It is not run again before its next time.",
    } as const;
    this.records = new Map(
      stored.map(([name, record]) => [
        name,
        record.last?.outcome === "running" ? { ...record, last: { ...record.last, ...cutShort } } : record,
      ]),
    );
  }

  /** A schedule that is new, or has changed, starts from now. */
  use(methods: readonly OwnedMethod[]): void {
    const before = this.specs;
    this.specs = new Map(methods.flatMap((method) => (method.schedule ? [[method.name, method]] : [])));
    this.due = new Map([...this.due].filter(([name]) => this.specs.has(name)));
    for (const name of before.keys()) if (!this.specs.has(name)) clearFault(faultNameOf(name));
    for (const [name, { schedule }] of this.specs) {
      const { cron, tz } = schedule as Schedule;
      const record = this.records.get(name);
      if (record && record.cron === cron && record.tz === tz) this.plan(name, record);
      else void this.update(name, { cron, tz, doneUntil: Date.now(), last: record?.last });
    }
    this.changed();
  }

  get statuses(): ScheduleStatus[] {
    return Array.from(this.due, ([method, next]) => {
      const { cron, tz = null, last = null } = this.records.get(method) as ScheduleRecord;
      const { deployment } = this.specs.get(method) ?? {};
      return { method, deployment, cron, tz, last, next: Number.isFinite(next) ? isoTime(next) : null };
    });
  }

  /** Starts no more runs. Resolves when the records are on the disk. */
  stop(): Promise<void> {
    this.stopped = true;
    clearInterval(this.timer);
    return this.saving;
  }

  private plan(name: string, record: ScheduleRecord): void {
    if (!this.specs.has(name)) return;
    this.due.set(name, nextAfter(record, record.doneUntil));
    const { outcome, at, cause } = record.last ?? {};
    const { deployment } = this.specs.get(name) ?? {};
    if (outcome === "ok") clearFault(faultNameOf(name), `The scheduled run of ${name} has succeeded again`, deployment);
    if (cause)
      setFault(
        faultNameOf(name),
        `The scheduled run of ${name} at ${at} ${outcome === "failed" ? "failed" : "was cut short"}. ${cause}`,
        "error",
        deployment,
      );
  }

  private look(): void {
    const now = Date.now();
    for (const [name, due] of this.due) {
      const record = this.records.get(name) as ScheduleRecord;
      // A clock that was far ahead, and has been put right, must not hold up the schedule until it gets there again.
      if (record.doneUntil > now + DAY_MS) void this.update(name, { ...record, doneUntil: now });
      else if (due <= now && !this.running.has(name)) void this.run(name, record);
    }
  }

  private async run(name: string, before: ScheduleRecord): Promise<void> {
    const startedAt = Date.now();
    const started = performance.now();
    const at = isoTime(startedAt) as string;
    this.running.add(name);
    // The start is on the disk first, so that a run which takes the host down is not repeated for ever.
    await this.update(name, { ...before, doneUntil: startedAt, last: { at, outcome: "running" } });
    const reply = this.stopped ? undefined : await this.call(name);
    const now = this.records.get(name) as ScheduleRecord;
    if (reply && (reply.code !== CODE.refused || reply.delivery !== "not-sent")) {
      await this.update(name, {
        ...now,
        last: { at, ms: Math.round(performance.now() - started), ...outcomeOf(reply) },
      });
    } else {
      // Nothing has run, so its time is still due.
      const isSame = now.cron === before.cron && now.tz === before.tz;
      await this.update(name, { ...now, doneUntil: isSame ? before.doneUntil : now.doneUntil, last: before.last });
      await Bun.sleep(RETRY_MS);
    }
    this.running.delete(name);
  }

  private async call(name: string): Promise<Reply> {
    const { verb, noun } = splitName(name);
    const lifetime = new Lifetime((this.specs.get(name)?.timeout ?? LIMITS.timeoutSeconds) * 1000, true);
    try {
      const reply = await this.route(createEvent({ verb, path: encodeURIComponent(noun), caller: FRONT, lifetime }));
      // A generator does its work only as it is read.
      if (!isBytes(reply.body)) await reply.body.pipeTo(new WritableStream());
      return reply;
    } catch (error) {
      return failure(500, CODE.threw, classOf(error), messageOf(error));
    } finally {
      lifetime.end("done");
    }
  }

  /** Resolves when it is on the disk, or could not be written. A full disk must not keep the day from being closed. */
  private update(name: string, record: ScheduleRecord): Promise<void> {
    this.records.delete(name);
    this.records.set(name, record);
    for (const old of this.records.keys().filter((each) => !this.specs.has(each) && !this.running.has(each)))
      if (this.records.size > MOST_RECORDS) this.records.delete(old);
    this.plan(name, record);
    this.changed();
    this.saving = this.saving
      .then(() => this.store.write(versioned({ methods: Object.fromEntries(this.records) } satisfies StoredSchedules)))
      .catch((error) => log.warn(`Cannot record the runs of schedules: ${summaryOf(error)}`));
    return this.saving;
  }
}
