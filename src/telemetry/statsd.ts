import type { StatsD } from "hot-shots";
import type { HostPort } from "../event/address.ts";
import { ignore } from "../event/body.ts";
import { messageOf } from "../event/errors.ts";
import { lookup } from "../pipe/dial.ts";
import { log } from "./log.ts";

const FLUSH_MS = 250;
/** Timings kept per name and flush. Past that they are a uniform sample, sent with its rate. */
const SAMPLES = 50;
const PACKET_BYTES = 1400;
const RESOLVE_AGAIN_MS = 60_000;

interface Timings {
  count: number;
  readonly samples: number[];
}

/** Sums counters and samples timings in memory, and sends them in batches. Harmless when nothing listens. */
export class Statsd {
  private readonly ticks = new Map<string, number>();
  private readonly timings = new Map<string, Timings>();
  private timer: Timer | undefined;
  private client: Promise<StatsD | undefined> | undefined;
  private resolvedAt = 0;

  constructor(private readonly target: HostPort | "off") {}

  tick(name: string): void {
    if (this.target === "off") return;
    this.ticks.set(name, (this.ticks.get(name) ?? 0) + 1);
    this.timer ??= setTimeout(() => void this.flush(), FLUSH_MS).unref();
  }

  timing(name: string, ms: number): void {
    if (this.target === "off") return;
    const timings = this.timings.get(name);
    if (!timings) this.timings.set(name, { count: 1, samples: [ms] });
    else if (++timings.count <= SAMPLES) timings.samples.push(ms);
    else {
      const slot = Math.floor(Math.random() * timings.count);
      if (slot < SAMPLES) timings.samples[slot] = ms;
    }
    this.timer ??= setTimeout(() => void this.flush(), FLUSH_MS).unref();
  }

  async flush(): Promise<void> {
    if (!this.timer) return;
    clearTimeout(this.timer);
    const client = await this.connect();
    this.timer = undefined;
    for (const [name, count] of this.ticks) client?.increment(name, count);
    for (const [name, { count, samples }] of this.timings) {
      // Given a rate, hot-shots would sample a second time. As part of the type it is only written down.
      const type = count > SAMPLES ? `ms|@${(SAMPLES / count).toFixed(6)}` : "ms";
      for (const ms of samples)
        (client as unknown as RawSender | undefined)?.sendAll(name, Number(ms.toFixed(3)), type);
    }
    this.ticks.clear();
    this.timings.clear();
    await new Promise((resolve) => (client ? client.flush(resolve) : resolve(undefined)));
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
