import { messageOf } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { inSlices } from "../base/slices.ts";
import { isoTime } from "../base/time.ts";
import { inParallel, unlessAborted } from "../base/wait.ts";
import { Refused } from "../event/failure.ts";
import type { Level } from "../telemetry/log.ts";
import type { LogCursor, LogFilter, LogPage, LogQuestion, PageLine } from "./messages.ts";

const HOSTS_AT_ONCE = 16;
/** A clock is said to be off if it differs from the server's by this much more than the answer's way can explain. */
const SKEW_MS = 5000;
const WAIT_MS = 25_000;
const RETRY_MS = 500;
/** How often a reading that follows looks at who matches its selector. */
const MATCH_MS = 2000;

export interface LogLine {
  readonly client: string;
  readonly at: string | null;
  readonly level: Level;
  readonly deployment: string | null;
  readonly message: string;
}

/** What there is to say of a host, or of the whole reading. It is never a host's own line. */
export interface LogNotice {
  readonly client: string | null;
  readonly notice: "absent" | "back" | "unable" | "clock" | "cut";
  readonly message: string;
}

/** By host: the place to follow from, once the lines before this have been taken. */
export interface LogPlaces {
  readonly cursors: Readonly<Record<string, LogCursor>>;
}

export type ReadingItem = LogLine | LogNotice | LogPlaces;

export interface ReadingWish {
  readonly filter: Omit<LogFilter, "withinMs" | "olderMs">;
  readonly since: number | undefined;
  readonly until?: number | undefined;
  readonly limit: number;
  readonly follow: boolean;
  /** The places of an earlier reading, to go on from. With these, the answer has `LogPlaces` too. */
  readonly cursors: LogPlaces["cursors"] | undefined;
}

/** Where a reading gets its lines. */
export interface LogSources {
  /** The hosts that match now, and that the reader may read. */
  hosts(): Promise<readonly string[]>;
  /** Throws `Refused` of the kind `NotImplemented` for a host that has no log to give, and anything else if it is absent. */
  ask(host: string, question: LogQuestion, signal: AbortSignal): Promise<LogPage>;
}

interface DatedLine {
  /** By the server's clock. */
  readonly time: number;
  readonly client: string;
  readonly line: PageLine;
}

function lineOf(client: string, [at, level, deployment, message]: PageLine): LogLine {
  return { client, at: isoTime(at), level, deployment, message };
}

/** One reader's way through the logs of some hosts. `send` resolves when the reader has room for more. */
export class LogReading {
  private readonly cursors: Map<string, LogCursor>;
  /** What was last said of each host that is not being read. */
  private readonly troubles = new Map<string, string>();
  private readonly startedAt = Date.now();
  /** The latest lines that have been found, and the time up to which lines are too early to be among those. */
  private found: DatedLine[] = [];
  private foundBytes = 0;
  private horizon = Number.NEGATIVE_INFINITY;
  private isCut = false;

  constructor(
    private readonly sources: LogSources,
    private readonly wish: ReadingWish,
    private readonly send: (items: readonly ReadingItem[]) => Promise<void>,
    private readonly signal: AbortSignal,
  ) {
    this.cursors = new Map(Object.entries(wish.cursors ?? {}));
  }

  async run(hosts: readonly string[]): Promise<void> {
    if (!this.cursors.size) await this.readBack(hosts);
    const followed = new Map<string, AbortController>();
    for (let now = hosts; this.wish.follow && !this.signal.aborted; now = await this.sources.hosts()) {
      const wanted = new Set(now.slice(0, LIMITS.followedHosts));
      for (const [host, stop] of followed) if (!wanted.has(host) && followed.delete(host)) stop.abort();
      for (const host of wanted.difference(followed)) {
        const stop = followed.getOrInsert(host, new AbortController());
        void this.follow(host, AbortSignal.any([stop.signal, this.signal]));
      }
      await unlessAborted(Bun.sleep(MATCH_MS), this.signal);
    }
  }

  private filterSince(since: number | undefined): LogFilter {
    const ageOf = (time: number | undefined): number | undefined =>
      time === undefined ? undefined : Math.max(0, Date.now() - time);
    return { ...this.wish.filter, withinMs: ageOf(since), olderMs: ageOf(this.wish.until) };
  }

  /** Sends the last lines of all hosts, merged by time. */
  private async readBack(hosts: readonly string[]): Promise<void> {
    const { limit, follow, cursors } = this.wish;
    await inParallel(hosts, HOSTS_AT_ONCE, (host) =>
      this.readBackOf(host).catch((error) => this.noteTrouble(host, error)),
    );
    this.trim();
    const message = `Only the last ${this.found.length} lines are shown. Ask for more with --limit, or for fewer with --since or --grep.`;
    if (this.isCut && limit && !follow) await this.send([{ client: null, notice: "cut", message }]);
    for await (const slice of inSlices(this.found))
      await this.send(slice.map(({ client, line }) => lineOf(client, line)));
    this.found = [];
    if (cursors) await this.send([{ cursors: Object.fromEntries(this.cursors) }]);
  }

  private async readBackOf(client: string): Promise<void> {
    const { limit, since } = this.wish;
    const own: DatedLine[][] = [];
    let skew: number | undefined;
    let count = 0;
    let bytes = 0;
    let before: number | undefined;
    do {
      const asked = Date.now();
      const page = await this.sources.ask(
        client,
        { ...this.filterSince(since), before, most: limit + 1 - count },
        this.signal,
      );
      if (skew === undefined) this.cursors.set(client, page.cursor);
      skew ??= await this.skewOf(client, page, asked);
      const lines = page.lines.map((line) => ({ time: line[0] - (skew ?? 0), client, line }));
      own.unshift(lines);
      count += lines.length;
      bytes += lines.reduce((sum, { line }) => sum + line[3].length, 0);
      const hasEnough = count > limit || bytes > LIMITS.readLogBytes || (lines[0]?.time ?? 0) < this.horizon;
      before = hasEnough || !lines.length ? undefined : page.earlier;
    } while (before);
    this.found = this.found.concat(...own);
    this.foundBytes += bytes;
    if (this.found.length > 2 * limit || this.foundBytes > LIMITS.readLogBytes) this.trim();
  }

  /** Keeps only the latest lines, in order. The sort is stable, so lines of one host and one time stay as they were. */
  private trim(): void {
    const all = this.found.sort((a, b) => a.time - b.time);
    let start = all.length;
    this.foundBytes = 0;
    while (start > 0 && all.length - start < this.wish.limit && this.foundBytes < LIMITS.readLogBytes)
      this.foundBytes += all[--start]?.line[3].length ?? 0;
    this.found = all.slice(start);
    this.isCut ||= start > 0;
    if (start > 0) this.horizon = this.found[0]?.time ?? Number.POSITIVE_INFINITY;
  }

  /** How far ahead a host's clock is, or 0 if that is too little to tell. */
  private async skewOf(client: string, { now }: LogPage, asked: number): Promise<number> {
    const skew = now - Math.min(Math.max(now, asked), Date.now());
    if (Math.abs(skew) < SKEW_MS) return 0;
    const message = `Its clock is ${Math.round(Math.abs(skew) / 1000)} s ${skew > 0 ? "ahead of" : "behind"} the server's. Its lines have its own times, and are merged by the server's.`;
    await this.send([{ client, notice: "clock", message }]);
    return skew;
  }

  private async follow(client: string, signal: AbortSignal): Promise<void> {
    while (!signal.aborted)
      try {
        const after = this.cursors.get(client);
        // A host that turns up gives what it has logged since the reading began. One that is back says so at once.
        const question = after
          ? { ...this.wish.filter, after }
          : { ...this.filterSince(this.startedAt), after: [0] as const };
        const asked = Date.now();
        const page = await this.sources.ask(
          client,
          { ...question, waitMs: after && !this.troubles.has(client) ? WAIT_MS : 0 },
          signal,
        );
        if (signal.aborted) return;
        if (!after) await this.skewOf(client, page, asked);
        const back = this.troubles.delete(client)
          ? [{ client, notice: "back", message: "It is connected." } as const]
          : [];
        const place = this.wish.cursors && page.lines.length ? [{ cursors: { [client]: page.cursor } }] : [];
        this.cursors.set(client, page.cursor);
        await this.send([...back, ...page.lines.map((line) => lineOf(client, line)), ...place]);
        // A host that does not wait as it was asked to must not keep the server busy.
        if (!page.lines.length && Date.now() - asked < RETRY_MS) await Bun.sleep(RETRY_MS);
      } catch (error) {
        if (signal.aborted) return;
        await this.noteTrouble(client, error);
        await Bun.sleep(RETRY_MS);
      }
  }

  private async noteTrouble(client: string, error: unknown): Promise<void> {
    const isUnable = error instanceof Refused && error.kind === "NotImplemented";
    const notice = isUnable ? "unable" : "absent";
    if (this.troubles.get(client) === notice) return;
    this.troubles.set(client, notice);
    await this.send([{ client, notice, message: isUnable ? messageOf(error).slice(0, 200) : "It is absent." }]);
  }
}
