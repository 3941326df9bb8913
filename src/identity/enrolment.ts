import { messageOf } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import type { Channel } from "../pipe/channel.ts";
import { limited, log } from "../telemetry/log.ts";
import { decode, join } from "../wire/codec.ts";
import { FRAME } from "../wire/frame.ts";
import type { JoinResult, Signer } from "./authority.ts";

const TRACKED_ADDRESSES = 10_000;
const logRefusal = limited("warn", "refused joins");

/** The server's side of `client --join`. Such a connection gets one answer and can do nothing else. */
export class Enrolment {
  private readonly failures = new Map<string, number>();
  private minute = 0;
  private second = 0;
  private joins = 0;

  constructor(private readonly signer: () => Signer | undefined) {}

  async serve(channel: Channel): Promise<void> {
    const { address } = channel.connection;
    const result = await this.answer(channel).catch(
      (error): JoinResult => ({ refusal: messageOf(error), temporary: true }),
    );
    channel.send(FRAME.joinResult, join.Result.encode(result).finish());
    if (result.certificate) log.info("A client joined", { address });
    // As `doctor` does.
    else if (/^(ECONNRESET|the other side closed)/.test(result.refusal ?? ""))
      log.debug("A client left before it asked to join", { address });
    else logRefusal(`Refused a join: ${result.refusal}`, { address });
    if (!result.certificate && !result.temporary && this.failures.size < TRACKED_ADDRESSES) {
      this.failures.set(address, (this.failures.get(address) ?? 0) + 1);
    }
  }

  private async answer(channel: Channel): Promise<JoinResult> {
    const signer = this.signer();
    if (!signer) return { refusal: "this server has no built-in CA" };
    channel.send(FRAME.joinOffer, join.Offer.encode({ ca: await signer.ca() }).finish());
    const { secret, publicKey } = decode(join.Request, (await channel.expect(FRAME.joinRequest)).payload);
    if (this.isTooFast(channel.connection.address))
      return { refusal: "too many attempts to join; the server asks for a pause", temporary: true };
    return signer.redeem(secret, publicKey);
  }

  /** Only failures count against an address, so a fleet behind one NAT can join together. */
  private isTooFast(address: string): boolean {
    const second = Math.floor(performance.now() / 1000);
    if (second !== this.second) this.joins = 0;
    if (Math.floor(second / 60) !== this.minute) this.failures.clear();
    this.second = second;
    this.minute = Math.floor(second / 60);
    return (this.failures.get(address) ?? 0) >= LIMITS.joinFailuresPerMinute || ++this.joins > LIMITS.joinsPerSecond;
  }
}
