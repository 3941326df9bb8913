import {
  AuthorizationError,
  type ConnectionOptions,
  connect,
  type Msg,
  type NatsConnection,
  type Subscription,
} from "@nats-io/transport-node";
import { ignore, messageOf } from "../base/errors.ts";
import { within } from "../base/wait.ts";
import { clearFault, setFault } from "../telemetry/faults.ts";
import { limited, log } from "../telemetry/log.ts";
import { LEAVE_MS, REDIAL_MS } from "./connect.ts";

export interface LinkOwner {
  /**
   * Called when NATS is reached for the first time, again, or on another NATS node. Messages can have gone missing only
   * if `lost` was called before.
   */
  connected(): void;
  lost(): void;
}

interface Interest {
  readonly subject: string;
  readonly callback: (message: Msg) => void;
  subscription?: Subscription;
}

const PING_MS = 1500;
/**
 * How many pings may pass in silence. On a busy link the answer to a ping waits behind other messages, so any message
 * counts as a sign of life.
 */
const SILENT_PINGS = 3;
/**
 * The time allowed for a subscription or a message to cross to the other NATS nodes, since NATS does not say when it
 * has.
 */
const CROSSING_MS = 250;
/** How long a connection that is being left stays open for the answers to what was asked on it. */
const PARTING_MS = 3000;
const logReport = limited("warn", "errors from NATS");
const FAULT = "NATS";
const LOCAL_ONLY = "so only this server's own clients can be called, and revocations are not shared";

/** The connection to NATS. When its node announces that it will stop, it moves to another, subscriptions and all. */
export class NatsLink {
  up = false;
  /**
   * Whether the link is moving to another node. Two connections then deliver, so a message may come twice, or ahead of
   * its turn.
   */
  moving = false;
  /** While set, nothing whose order matters may be published. */
  pause: Promise<unknown> | undefined;
  private current: NatsConnection | undefined;
  private readonly interests = new Set<Interest>();
  private stopped = false;

  constructor(
    private readonly options: ConnectionOptions,
    private readonly owner: LinkOwner,
  ) {}

  /** Throws while NATS is down. */
  get nats(): NatsConnection {
    if (this.current && this.up) return this.current;
    throw new Error("NATS is down");
  }

  /** Resolves after the first attempt, and goes on trying if that failed. */
  async open(): Promise<void> {
    try {
      const nats = await connect(this.options);
      for (const interest of this.interests) interest.subscription = this.listen(nats, interest);
      this.use(nats);
    } catch (error) {
      const hint =
        error instanceof AuthorizationError
          ? ". Check the password in --cluster, --cluster-token or --cluster-creds"
          : "";
      setFault(FAULT, `Cannot reach NATS yet, ${LOCAL_ONLY}: ${messageOf(error)}${hint}`);
      setTimeout(() => this.stopped || this.open(), REDIAL_MS);
    }
  }

  /** Returns the way to unsubscribe. */
  subscribe(subject: string, callback: Interest["callback"]): () => void {
    const interest: Interest = { subject, callback };
    this.interests.add(interest);
    if (this.current && !this.current.isClosed()) interest.subscription = this.listen(this.current, interest);
    return () => {
      this.interests.delete(interest);
      interest.subscription?.unsubscribe();
    };
  }

  async close(): Promise<void> {
    this.stopped = true;
    if (this.up) await within(LEAVE_MS, this.nats.flush(), "").catch(ignore);
    await this.current?.close();
  }

  private listen(nats: NatsConnection, interest: Interest): Subscription {
    return nats.subscribe(interest.subject, {
      callback: (error, message) => void (error || !this.interests.has(interest) || interest.callback(message)),
    });
  }

  private use(nats: NatsConnection): void {
    this.current = nats;
    void this.follow(nats);
    this.onUp();
  }

  private onUp(): void {
    this.up = true;
    clearFault(FAULT);
    log.info("Connected to NATS", { nats: this.nats.getServer(), as: this.options.name?.replace("restpipe ", "") });
    this.owner.connected();
  }

  private onDown(): void {
    if (!this.up || this.stopped) return;
    this.up = false;
    setFault(FAULT, `Lost the connection to NATS, ${LOCAL_ONLY}`);
    this.owner.lost();
  }

  private async follow(nats: NatsConnection): Promise<void> {
    const pinger = this.ping(nats);
    for await (const status of nats.status()) {
      if (nats !== this.current) continue;
      if (status.type === "error") logReport(`NATS reports: ${messageOf(status.error)}`);
      else if (status.type === "disconnect") this.onDown();
      else if (status.type === "reconnect") this.onUp();
      else if (status.type === "ldm" && !this.moving) void this.leave(nats);
    }
    clearInterval(pinger);
    if (nats !== this.current || this.stopped) return;
    // The library gives up after some errors, so the link then dials again itself.
    this.onDown();
    await Bun.sleep(REDIAL_MS);
    await this.open();
  }

  private ping(nats: NatsConnection): Timer {
    let heard = 0;
    let silent = 0;
    return setInterval(() => {
      const { inMsgs } = nats.stats();
      silent = inMsgs === heard && this.up ? silent + 1 : 0;
      heard = inMsgs;
      if (silent > SILENT_PINGS) nats.reconnect().catch(ignore);
      else if (this.up)
        nats.flush().then(() => {
          silent = 0;
        }, ignore);
    }, PING_MS).unref();
  }

  /**
   * Moves away from a NATS node in lame duck mode, which takes no new connection and closes this one in some seconds.
   */
  private async leave(old: NatsConnection): Promise<void> {
    const from = old.getServer();
    const servers = [...[this.options.servers ?? []].flat(), ...(old.info?.connect_urls ?? [])];
    log.info(`The NATS node ${from} is about to stop, so this server moves to another`);
    this.moving = true;
    while (this.up && !this.stopped && old.getServer() === from) {
      const next = await connect({ ...this.options, servers }).catch(ignore);
      if (next && (await this.move(old, next).catch(ignore))) break;
      await next?.close();
      await Bun.sleep(REDIAL_MS);
    }
    this.moving = false;
  }

  private async move(old: NatsConnection, next: NatsConnection): Promise<boolean> {
    const doubles = new Map<Interest, Subscription>();
    const settle = async (nats: NatsConnection): Promise<void> => {
      await within(PARTING_MS, nats.flush(), "").then(() => Bun.sleep(CROSSING_MS));
    };
    const double = (): void => {
      for (const interest of this.interests)
        if (!doubles.has(interest)) doubles.set(interest, this.listen(next, interest));
    };
    double();
    await settle(next);
    // What went out on the old connection must have arrived before anything follows on the new.
    const pause = settle(old).catch(ignore);
    this.pause = pause.then(ignore);
    await pause;
    this.pause = undefined;
    if (this.stopped) return false;
    double();
    for (const [interest, subscription] of doubles) {
      if (this.interests.has(interest)) interest.subscription = subscription;
      else subscription.unsubscribe();
    }
    this.use(next);
    await Bun.sleep(PARTING_MS);
    await old.close();
    return true;
  }
}
