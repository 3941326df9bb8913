import { JetStreamApiCodes, jetstream, jetstreamManager } from "@nats-io/jetstream";
import { LRUCache } from "lru-cache";
import { ignore, messageOf } from "../base/errors.ts";
import { SERVER } from "../base/names.ts";
import { DAY_MS } from "../base/time.ts";
import { bufferOf, discard } from "../event/body.ts";
import { RESTPIPE } from "../event/callers.ts";
import { createEvent } from "../event/create.ts";
import { Refused } from "../event/failure.ts";
import type { Lifetime } from "../event/lifetime.ts";
import type { Gathered } from "../event/route-table.ts";
import type { Reply, Route } from "../event/types.ts";
import { clearFault, setFault } from "../telemetry/faults.ts";
import { REQUEST_MS } from "./connect.ts";
import type { NatsLink } from "./nats-link.ts";
import { createStream, hasCode, tendStream } from "./replicas.ts";
import type { Subjects } from "./subjects.ts";

/** A claim is forgotten once either limit is passed. Then only the record on the server that made the claim is left. */
const KEPT = { ms: 2 * DAY_MS, claims: 1_000_000 };
/** A larger reply is not stored in the claim, and stays with the server that made it. */
const REPLY_BYTES = 8 * 1024;
const TRIES = 5;
const RETRY_MS = 1000;
const PROBE_MS = 3000;
const MOST_WATCHED = 10_000;
const FAULT = "claims";

interface Claim {
  readonly version: 1;
  readonly server: string;
  readonly done?: boolean;
  readonly reply?: Omit<Reply, "body"> & { body: string };
}

export interface Servers {
  readonly label: string;
  /** How long to let the others go first in making a stream. */
  readonly turnMs: number;
  routeTo(server: string): Promise<Route>;
  gather<Answer>(question: string, argument: unknown): Promise<Gathered<Answer>>;
}

/** While an earlier write to the subject is still being replicated, NATS cannot say what the last sequence is. */
export function isConflict(error: unknown): boolean {
  return hasCode(error, JetStreamApiCodes.StreamWrongLastSequence, JetStreamApiCodes.StreamWrongLastSequenceUnknown);
}

/** Decides which server runs a client's deferred event, wherever its redeliveries arrive. */
export class Claims {
  /** Since when the server that holds each claim has been out of reach, by the claim's subject. */
  private readonly missed = new LRUCache<string, number>({ max: MOST_WATCHED });
  private ready: Promise<unknown> | undefined;
  private probe: Timer | undefined;
  private readonly stream: string;

  /** A server that is out of reach for `crashedMs` in the middle of a run is taken to have crashed. */
  constructor(
    private readonly link: NatsLink,
    private readonly subjects: Subjects,
    clusterName: string,
    private readonly servers: Servers,
    private readonly crashedMs: number,
  ) {
    this.stream = `${clusterName}_claims`;
    setInterval(() => this.ready && this.tend(), 10_000).unref();
  }

  /**
   * Returns the reply if the event has run already. Otherwise this server may run it, and gets a function with which to
   * report the reply. Throws `Refused`.
   */
  async claim(sender: string, id: string, lifetime: Lifetime): Promise<Reply | ((reply: Reply) => Promise<void>)> {
    const subject = this.subjects.claim(sender, id);
    const fetch = (route: Route): Promise<Reply> =>
      route(
        createEvent({
          verb: "post",
          path: "run",
          caller: RESTPIPE,
          body: Buffer.from(JSON.stringify([sender, id])),
          lifetime,
        }),
      );
    // The other servers are asked first, since the stream may have been purged, or the claim may have expired.
    const { answers } = await this.servers.gather<boolean>("has-run", [sender, id]);
    const knowing = answers.find(({ value }) => value);
    if (knowing) return this.trusted(await fetch(knowing.route));
    let over = 0;
    for (let tries = 0; tries < TRIES; tries++) {
      const sequence = await this.write(subject, {}, over);
      if (sequence) return (reply) => this.finish(subject, reply);
      const { claim, seq } = await this.read(subject);
      over = seq;
      if (claim?.reply) return { ...claim.reply, body: Buffer.from(claim.reply.body, "base64"), recorded: true };
      if (!claim || claim.server === this.servers.label) continue;
      const reply = await this.servers.routeTo(claim.server).then(fetch, ignore);
      if (reply) this.missed.delete(subject);
      // A server that answers and knows nothing of the event has crashed since, or has run nothing.
      if (reply && (reply.recorded || reply.status !== 404)) return this.trusted(reply);
      if (!reply && (claim.done || !this.hasWaitedOut(subject)))
        throw new Refused("Unavailable", `The server ${claim.server} has this event, and does not answer.`);
    }
    throw new Refused("Unavailable", "Another server is claiming this event.");
  }

  /** A reply that is not marked as recorded says that fetching failed, so it must not become the event's reply. */
  private trusted(reply: Reply): Reply {
    if (reply.recorded) return reply;
    discard(reply.body);
    throw new Refused("Unavailable", "The server that has this event did not give its reply.");
  }

  private hasWaitedOut(subject: string): boolean {
    const since = this.missed.get(subject) ?? performance.now();
    this.missed.set(subject, since);
    return performance.now() - since > this.crashedMs && this.missed.delete(subject);
  }

  /**
   * Records a run's reply in its claim. It resolves after the first try, and goes on trying for as long as the other
   * servers would wait.
   */
  private async finish(subject: string, reply: Reply, deadline = performance.now() + this.crashedMs): Promise<void> {
    const { status, code, contentType, headers, length, delivery } = reply;
    const body = bufferOf(reply.body as Uint8Array);
    const small = body.length + headers.length <= REPLY_BYTES;
    const kept = small
      ? { status, code, contentType, headers, length, delivery, body: body.toString("base64") }
      : undefined;
    await this.write(subject, { done: true, reply: kept }, undefined).catch(() => {
      if (performance.now() < deadline) setTimeout(() => this.finish(subject, reply, deadline), RETRY_MS).unref();
    });
  }

  /**
   * Writes a claim and returns its sequence. Returns `undefined` if `over` is given and is not the subject's last
   * sequence.
   */
  private write(subject: string, more: Partial<Claim>, over: number | undefined): Promise<number | undefined> {
    const claim: Claim = { version: 1, server: this.servers.label, ...more };
    const expect = over === undefined ? undefined : { lastSubjectSequence: over };
    return this.using(() =>
      jetstream(this.link.nats, { timeout: REQUEST_MS })
        .publish(subject, JSON.stringify(claim), { expect })
        .then(
          ({ seq }) => seq,
          (error) => (isConflict(error) ? undefined : Promise.reject(error)),
        ),
    );
  }

  private read(subject: string): Promise<{ claim?: Claim; seq: number }> {
    return this.using(async () => {
      const message = await (await this.manager()).streams.getMessage(this.stream, { last_by_subj: subject });
      return { claim: message?.json<Claim>(), seq: message?.seq ?? 0 };
    });
  }

  private async using<Result>(work: () => Promise<Result>): Promise<Result> {
    try {
      this.ready ??= this.create();
      await this.ready;
      const result = await work();
      clearFault(FAULT, "Clients' deferred events are claimed again");
      return result;
    } catch (error) {
      this.ready = undefined;
      const message = `Clients' deferred events wait, because JetStream cannot record who runs them (${messageOf(error)}).`;
      setFault(FAULT, message);
      this.probe ??= setTimeout(() => this.tryAgain(), PROBE_MS).unref();
      throw new Refused("Unavailable", message);
    }
  }

  /**
   * Writes a claim as a probe, so that the fault ends even if no further event comes. The probe is under the server's
   * name, which no client can have.
   */
  private tryAgain(): void {
    this.probe = undefined;
    this.write(this.subjects.claim(SERVER, "probe"), {}, undefined).catch(ignore);
  }

  private manager(): ReturnType<typeof jetstreamManager> {
    return jetstreamManager(this.link.nats, { checkAPI: false, timeout: REQUEST_MS });
  }

  private async create(): Promise<unknown> {
    const { streams } = await this.manager();
    const config = {
      name: this.stream,
      subjects: [this.subjects.claims],
      max_age: KEPT.ms * 1e6,
      max_msgs: KEPT.claims,
      max_msgs_per_subject: 1,
    };
    return streams.info(this.stream).catch(async (error) => {
      if (!hasCode(error, JetStreamApiCodes.StreamNotFound)) throw error;
      await Bun.sleep(this.servers.turnMs);
      return createStream(this.link.nats, "claims", ({ replicas, max_bytes }) =>
        streams.add({ ...config, num_replicas: replicas, max_bytes }),
      );
    });
  }

  private tend(): void {
    if (this.link.up) tendStream(this.link.nats, this.stream).catch(ignore);
  }
}
