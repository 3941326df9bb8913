import { maskCredentials } from "../base/credentials.ts";
import { LIMITS } from "../base/limits.ts";
import { withoutSecrets } from "../base/secrets.ts";
import { shortened } from "../base/shorten.ts";
import { Refused } from "../event/failure.ts";
import { type Fields, keepLogWith, type Level, type LogKeeper } from "../telemetry/log.ts";
import { type LogCursor, type LogPage, type LogQuestion, readCursor } from "./messages.ts";
import { Segments } from "./segments.ts";
import { LogSeries } from "./series.ts";

/** The node's own lines have this share of the disk space, which no output of a handler can take from them. */
const OWN_SHARE = 1 / 4;
/** More lines than a crash can lose. A reader may have had those, so their numbers must not be used again. */
const SEQ_LEAP = 1_000_000;
const EARLY_LINES = 1000;
const LONGEST_WAIT_MS = 30_000;
/** A reader who waits is answered this long after a line has come, so that those that follow it go along. */
const GATHER_MS = 200;

type NewLine = readonly [at: number, level: Level, deployment: string | null, message: string, isOutput: boolean];

function textOf(message: string, { detail, deployment: _, source: __, ...fields }: Fields): string {
  const pairs = Object.entries(fields).flatMap(([key, value]) => (value === undefined ? [] : ` ${key}=${value}`));
  const more = pairs.join("") + (detail ? `\n${detail}` : "");
  return shortened(message + (more && withoutSecrets(maskCredentials(more))), LIMITS.logLineCharacters);
}

/** The log that a process keeps of itself and its handlers, for `restpipe logs`. */
export class KeptLog {
  private series: readonly LogSeries[] = [];
  /** The lines from before the store was open. */
  private early: NewLine[] | undefined = [];
  private seq = 0;
  private readonly opened = Promise.withResolvers<void>();
  private readonly waiting = new Set<() => void>();
  private isStopping = false;

  constructor() {
    keepLogWith(this.add);
  }

  readonly add: LogKeeper = (level, message, fields, isOutput) => {
    if (!this.early && !this.series.length) return;
    const deployment = typeof fields.deployment === "string" ? fields.deployment : null;
    const line: NewLine = [Date.now(), level, deployment, textOf(message, fields), isOutput];
    if (!this.early) this.keep(line);
    else if (this.early.push(line) > EARLY_LINES) this.early.shift();
  };

  /** Only the process that runs the node may open it. A quota of 0 also removes what was kept before. */
  async open(dir: string, quota: number): Promise<void> {
    const files = [new Segments(dir, "node", quota * OWN_SHARE), new Segments(dir, "output", quota * (1 - OWN_SHARE))];
    const lasts = await Promise.all(files.map((each) => each.open()));
    this.seq = Math.max(Date.now() * 1000, ...lasts.map((line) => (line?.[0] ?? 0) + SEQ_LEAP));
    if (quota)
      this.series = files.map((each, at) => Object.assign(new LogSeries(each), { count: lasts[at]?.[1] ?? 0 }));
    for (const line of this.early ?? []) this.keep(line);
    this.early = undefined;
    process.on("exit", () => this.writeNow());
    this.opened.resolve();
  }

  /** For a process that is about to end, or to become another. */
  writeNow(): void {
    for (const each of this.series) each.writeNow();
  }

  /** Lets the readers go, since a drain would wait for them. They get the rest from the next process. */
  stop(): void {
    this.isStopping = true;
    for (const wake of this.waiting) wake();
  }

  /** Throws `Refused`. */
  async answer(question: LogQuestion, signal: AbortSignal): Promise<LogPage> {
    await this.opened.promise;
    if (!this.series.length) throw new Refused("NotImplemented", "It keeps no log, since it has --log-keep 0.");
    const { pageAfter, pageBefore } = await import("./search.ts");
    const { after, before, most = 1, waitMs = 0 } = question;
    if (!after) {
      const cursor: LogCursor = [this.seq, ...this.series.map(({ count }) => count)];
      return { ...(await pageBefore(this.series, question, before ?? this.seq + 1, most)), cursor, now: Date.now() };
    }
    const deadline = performance.now() + Math.min(waitMs, LONGEST_WAIT_MS);
    // A place beyond the end is from a log that has since been lost.
    let cursor: LogCursor = readCursor(after)[0] > this.seq ? [0] : readCursor(after);
    for (;;) {
      if (this.isStopping) throw new Refused("Unavailable", "The node is stopping.");
      const page = await pageAfter(this.series, question, cursor, this.seq);
      ({ cursor } = page);
      if (page.lines.length || signal.aborted || performance.now() >= deadline) return { ...page, now: Date.now() };
      if (cursor[0] === this.seq) await this.nextLine(deadline - performance.now());
      await Bun.sleep(GATHER_MS);
    }
  }

  private nextLine(ms: number): Promise<void> {
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        this.waiting.delete(wake);
        resolve();
      };
      const timer = setTimeout(wake, this.isStopping ? 0 : ms);
      this.waiting.add(wake);
    });
  }

  private keep([at, level, deployment, message, isOutput]: NewLine): void {
    const series = this.series[Number(isOutput)];
    series?.add([++this.seq, ++series.count, at, level, deployment, message]);
    for (const wake of this.waiting) wake();
  }
}
