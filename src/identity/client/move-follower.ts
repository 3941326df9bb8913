import type { Endpoint } from "../../base/address.ts";
import { formatEndpoint, storedEndpoint } from "../../base/address.ts";
import { ignore, messageOf } from "../../base/errors.ts";
import { Refused } from "../../event/failure.ts";
import { probeServer } from "../../pipe/dialler.ts";
import type { PipeSettings } from "../../pipe/open.ts";
import { log } from "../../telemetry/log.ts";
import type { Profile } from "../identity.ts";
import { readProfile, writeProfile } from "../identity.ts";
import { addressesOf, type ClientIdentity } from "./client-identity.ts";

export const MOST_ADDRESSES = 16;
/** A host with a long heartbeat pays for its bytes, and a standby address may lead nowhere for years. */
const RETRY = { leastMs: 60_000, heartbeats: 12 };

/** On a client: follows `ca move`. The new addresses are kept beside the old until one of them has worked. */
export class MoveFollower {
  private trying: Promise<boolean> | undefined;
  private timer: Timer | undefined;

  constructor(
    private readonly dir: string,
    private readonly identity: ClientIdentity,
    private readonly settings: PipeSettings,
  ) {}

  /** Resolves with whether one has worked. Throws if they cannot be stored. */
  hear(given: unknown): Promise<boolean> {
    const moved = addressesOf([given].flat().slice(0, MOST_ADDRESSES).map(String)).map(storedEndpoint);
    if (!moved.length) throw new Refused("BadRequest", "This restpipe cannot dial any of those addresses.");
    const profile = readProfile(this.dir);
    if (!Bun.deepEquals(profile.moved, moved)) {
      // An address that it could never dial must not keep it from the old ones.
      for (const server of addressesOf(moved)) this.identity.plan.proxy?.(server);
      this.save({ ...profile, moved });
      this.trying = undefined;
      log.info(`The server will be at ${moved.join(", ")}`);
    }
    this.trying ??= this.tryAll().finally(() => {
      this.trying = undefined;
    });
    return this.trying;
  }

  /** The server has been reached at this address. */
  worked(server: Endpoint): void {
    try {
      const profile = readProfile(this.dir);
      if (!profile.moved?.includes(storedEndpoint(server)) || Bun.deepEquals(profile.moved, profile.servers)) return;
      this.save({ ...profile, servers: profile.moved });
      log.info(`The server's new address ${formatEndpoint(server)} works, so the old ones are given up`);
    } catch (error) {
      log.debug(`Cannot record that the server has moved: ${messageOf(error)}`);
    }
  }

  stop(): void {
    clearTimeout(this.timer);
  }

  private save(profile: Profile): void {
    writeProfile(this.dir, profile);
    this.identity.replan();
  }

  private async tryAll(): Promise<boolean> {
    const hasMoved = (): boolean => Bun.deepEquals(readProfile(this.dir).moved, readProfile(this.dir).servers);
    const attempts = addressesOf(hasMoved() ? [] : readProfile(this.dir).moved).map(async (server) => {
      await probeServer(this.identity.plan, server, this.settings);
      this.worked(server);
    });
    await Promise.any(attempts).catch(ignore);
    this.stop();
    const retryMs = Math.max(RETRY.leastMs, RETRY.heartbeats * this.settings.heartbeats.intervalMs);
    if (!hasMoved()) this.timer = setTimeout(() => this.tryAll().catch(ignore), retryMs).unref();
    return hasMoved();
  }
}
