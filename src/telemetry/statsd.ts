import type { StatsD } from "hot-shots";
import type { HostPort } from "../base/address.ts";
import { ignore, messageOf } from "../base/errors.ts";
import { lookup } from "../base/lookup.ts";
import { log } from "./log.ts";

const FLUSH_MS = 250;
/** Timings kept per name and flush. Past that they are a uniform sample, sent with its rate. */
const SAMPLES = 50;
const PACKET_BYTES = 1400;
const RESOLVE_AGAIN_MS = 60_000;

/** What has been counted or timed under one name since the last flush. */
export class Series {
  ticks = 0;
  timed = 0;
  samples: number[] = [];

  constructor(private readonly changed: () => void) {}

  tick(): void {
    if (this.ticks++ === 0) this.changed();
  }

  time(ms: number): void {
    if (this.timed++ === 0) this.changed();
    const slot = this.timed <= SAMPLES ? this.timed - 1 : Math.floor(Math.random() * this.timed);
    if (slot < SAMPLES) this.samples[slot] = ms;
  }
}

/** Sums counters and samples timings in memory, and sends them in batches. Harmless when nothing listens. */
export class Statsd {
  private readonly named = new Map<string, Series>();
  private timer: Timer | undefined;
  private client: Promise<StatsD | undefined> | undefined;
  private resolvedAt = 0;

  constructor(private readonly target: HostPort | "off") {}

  /** Returns the series with this name. A name is kept for good, so it must not come from a peer. */
  series(name: string): Series {
    const series = this.named.get(name) ?? new Series(() => this.schedule());
    this.named.set(name, series);
    return series;
  }

  async flush(): Promise<void> {
    if (!this.timer) return;
    clearTimeout(this.timer);
    const client = await this.connect();
    this.timer = undefined;
    for (const [name, series] of this.named) {
      const { ticks, timed, samples } = series;
      series.ticks = series.timed = 0;
      series.samples = [];
      if (ticks) client?.increment(name, ticks);
      // If it were given the rate, hot-shots would sample a second time. As part of the type, the rate is only written
      // out.
      const type = timed > SAMPLES ? `ms|@${(SAMPLES / timed).toFixed(6)}` : "ms";
      for (const ms of samples)
        (client as unknown as RawSender | undefined)?.sendAll(name, Number(ms.toFixed(3)), type);
    }
    await new Promise((resolve) => (client ? client.flush(resolve) : resolve(undefined)));
  }

  private schedule(): void {
    if (this.target !== "off") this.timer ??= setTimeout(() => void this.flush(), FLUSH_MS).unref();
  }

  /** Loads the library with the first metric, and looks the name up now and then, not for every packet. */
  private connect(): Promise<StatsD | undefined> {
    if (this.client && performance.now() - this.resolvedAt < RESOLVE_AGAIN_MS) return this.client;
    const previous = this.client;
    const { host, port } = this.target as HostPort;
    this.resolvedAt = performance.now();
    this.client = (async () => {
      (await previous)?.close(ignore);
      const [{ StatsD }, addresses] = await Promise.all([import("hot-shots"), lookup(host, 5000)]);
      // statsd listens on IPv4 unless told otherwise, and `localhost` often resolves to ::1 first.
      const address = addresses.find((each) => each.includes(".")) ?? addresses[0];
      const options = {
        maxBufferSize: PACKET_BYTES,
        bufferFlushInterval: RESOLVE_AGAIN_MS,
        includeDataDogTags: false,
        datadog: false,
      };
      return new StatsD({ ...options, host: address, port, errorHandler: ignore });
    })().catch((error) => void log.debug(`statsd is off for now: ${messageOf(error)}`));
    return this.client;
  }
}

/** The method behind hot-shots' `timing`, which its type declarations leave out. */
interface RawSender {
  sendAll(name: string, value: number, type: string): void;
}
