import { LRUCache } from "lru-cache";
import { kindOf, messageOf } from "../../base/errors.ts";
import { FailureLimiter } from "../../base/failure-limiter.ts";
import { LIMITS } from "../../base/limits.ts";
import type { Channel } from "../../pipe/channel.ts";
import { limited, log } from "../../telemetry/log.ts";
import { decode, join } from "../../wire/codec.ts";
import { FRAME } from "../../wire/frame.ts";
import type { JoinResult, Signer } from "../ca/authority.ts";

const logPending = limited("info", "hosts that wait for approval");
const logRefusal = limited("warn", "refused joins");

/** What a client that can no longer open a pipe needs in order to follow a change of CA. Both are JSON. */
export interface WayBack {
  notice(): string | undefined;
  move(request: string): Promise<JoinResult>;
}

/** The server's side of `client --join`, and of a late move to a new CA. Such a connection gets one answer and can do nothing else. */
export class Enrolment {
  private readonly failures = new FailureLimiter(LIMITS.joinFailuresPerMinute);
  private readonly announced = new LRUCache<string, boolean>({ max: 2 * LIMITS.pendingHosts });
  private second = 0;
  private joins = 0;

  constructor(
    private readonly signer: () => Signer | undefined,
    private readonly wayBack: WayBack,
  ) {}

  async serve(channel: Channel): Promise<void> {
    const { address } = channel.connection;
    const result = await this.answer(channel).catch((error): JoinResult | undefined =>
      kindOf(error) === "closed" ? undefined : { refusal: messageOf(error), temporary: true },
    );
    // `doctor` leaves once it has seen the CA.
    if (!result) return log.debug("A client left before it asked to join", { address });
    channel.send(FRAME.joinResult, join.Result.encode(result).finish());
    if (result.certificate) log.info("A client joined", { name: result.name, address });
    else if (result.pending) this.notePending(result.pending, address);
    else logRefusal(`Refused a join: ${result.refusal}`, { address });
    if (!result.certificate && !result.temporary) this.failures.failed(address);
  }

  private async answer(channel: Channel): Promise<JoinResult> {
    const signer = this.signer();
    if (!signer) return { refusal: "this server has no built-in CA" };
    channel.send(
      FRAME.joinOffer,
      join.Offer.encode({ ca: await signer.ca(), rotation: this.wayBack.notice() }).finish(),
    );
    const { secret, publicKey, name, hostname, move } = decode(
      join.Request,
      (await channel.expect(FRAME.joinRequest)).payload,
    );
    if (this.isTooFast(channel.connection.address))
      return { refusal: "too many attempts to join; the server asks for a pause", temporary: true };
    if (move) return this.wayBack.move(move);
    return signer.redeem(secret, publicKey, { name, hostname, address: channel.connection.address });
  }

  /** It will ask again and again, and must neither fill the log nor use up the joins of others. */
  private notePending(name: string, address: string): void {
    this.joins--;
    if (!this.announced.has(`${name} ${address}`))
      logPending(`${name} waits for \`restpipe ca approve ${name}\``, { address });
    this.announced.set(`${name} ${address}`, true);
  }

  /** Only failures count against an address, so a fleet behind one NAT can join together. */
  private isTooFast(address: string): boolean {
    const second = Math.floor(performance.now() / 1000);
    if (second !== this.second) this.joins = 0;
    this.second = second;
    return this.failures.isBlocked(address) || ++this.joins > LIMITS.joinsPerSecond;
  }
}
